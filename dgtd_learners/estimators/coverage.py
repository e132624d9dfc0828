"""How far the data behind the sums B and b determines a value."""

import numpy as np

from dgtd_learners.aliases import Floats
from dgtd_learners.estimators.base import AllReduce
from dgtd_learners.estimators.thresholds import CLEAR, NOTICEABLE, ROUNDING
from dgtd_learners.learners.moments import Moments, solve


def returns_behind(sums: Moments, features: Floats) -> float:
    """About how many independent returns the value of `features` (q,) rests on.

    That is 1 / φᵀB⁻¹φ, on the trajectory that has the fewest. It is 0 if a noticeable part of φ
    lies outside what the data spans.
    """
    mass = np.abs(features)
    if mass[~sums.seen().all(axis=0)].sum() > CLEAR * mass.sum():
        return 0.0
    right = np.tile(features, (len(sums.gram_diagonal), 1, 1))
    solution = solve(sums, right)
    if _misses(sums, right, solution, CLEAR):
        return 0.0
    return 1 / max(float(np.abs(solution[:, 0] @ features).max()), 1e-300)


def dead_ends(sums: Moments, features: Floats) -> float:
    """The discounted probability of getting from `features` (q,) to a state never stepped from.

    That is the value of a reward of 1 that is paid on arriving there.
    """
    arrivals = -sums.times(np.where(sums.seen()[:, None], 0.0, 1.0))
    if not arrivals.any():
        return 0.0
    probabilities = solve(sums, arrivals)[:, 0] @ features
    return float(np.abs(probabilities).max() / (np.abs(features).sum() or 1.0))


def unsolved(sums: Moments, weights: Floats, gamma: float, all_reduce: AllReduce) -> float:
    """The share of the team's b that the `weights` (n, q) leave. It is 0 unless B is singular."""
    if all_reduce.channel.secure:  # it sends nothing unless B, which holds no reward, gives cause
        probe = sums.gram_diagonal[:, None]
        singular = gamma == 1 and _misses(sums, probe, solve(sums, probe), ROUNDING)
        if not any(all_reduce.comm.allgather(singular)):
            return 0.0
    own = np.stack(_residual(sums, sums.b, weights.reshape(sums.b.shape)), axis=2)
    wanted, left = np.abs(all_reduce(own.reshape(len(weights), 2, -1))).max(axis=1)
    # Where the agents' rewards cancel, the team's b is mere rounding.
    return float(left / max(wanted, NOTICEABLE * np.abs(own).max(), 1e-300))


def _misses(sums: Moments, right: Floats, solution: Floats, share: float) -> bool:
    """Whether B `solution` leaves more than a `share` of `right`."""
    wanted, left = _residual(sums, right, solution)
    return bool(np.abs(left).max() > share * np.abs(wanted).max())


def _residual(sums: Moments, right: Floats, solution: Floats) -> tuple[Floats, Floats]:
    """`right` (K, m, q), and what B `solution` leaves of it, in units of the features' sizes."""
    seen = sums.seen()
    scale = np.divide(1, np.sqrt(sums.gram_diagonal), out=np.zeros(seen.shape), where=seen)[:, None]
    return right * scale, (right - sums.times(solution)) * scale
