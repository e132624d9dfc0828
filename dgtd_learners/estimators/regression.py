"""Which control variates to subtract, and how much of each: a cross-validated regression."""

from itertools import combinations

import numpy as np

from dgtd_learners.aliases import Floats
from dgtd_learners.estimators.thresholds import ROUNDING, SAMPLES_PER_PARAMETER, SIGNIFICANT

# The best of several fits looks better than it is, so a control must gain this many batches' worth.
_PENALTY = 4.0


def best_fit(
    totals: Floats, errors: Floats, degrees_of_freedom: int, control_variance: Floats
) -> tuple[Floats, float]:
    """The `_regression` on the best subset of the controls. The arguments are `BatchMeans`'."""
    sizes = np.linalg.norm(errors, axis=0)
    # A control that is far from 0 is not what it should be, as when resets depend on the past.
    sound = np.abs(totals[1:]) < SIGNIFICANT * sizes[1:] * np.sqrt(1 + control_variance)
    varies = (sizes[1:] > ROUNDING * sizes[0]) & (sizes[1:] < np.inf)
    usable = np.flatnonzero(sound & varies).tolist()
    counts = range(min(len(usable), degrees_of_freedom // SAMPLES_PER_PARAMETER) + 1)
    subsets = (list(chosen) for count in counts for chosen in combinations(usable, count))
    fits = (_regression(errors, chosen, control_variance[chosen]) for chosen in subsets)
    penalty = 1 + _PENALTY / max(degrees_of_freedom, 1)
    return min(fits, key=lambda fit: fit[1] * penalty ** np.count_nonzero(fit[0]))


def _regression(errors: Floats, chosen: list[int], ridge: Floats) -> tuple[Floats, float]:
    """The coefficients (1, -β) on the `chosen` controls, and the leave-one-out variance."""
    plain, controls = errors[:, 0], errors[:, 1:][:, chosen]
    sizes = np.linalg.norm(controls, axis=0)
    controls = controls / sizes
    inverse = np.linalg.inv(controls.T @ controls + np.diag(ridge + ROUNDING))
    slopes = inverse @ (plain @ controls)
    leverage = ((controls @ inverse) * controls).sum(axis=1)
    left_out = (plain - controls @ slopes) / (1 - leverage)
    coefficients = np.eye(errors.shape[1])[0]
    coefficients[1:][chosen] = -slopes / sizes
    return coefficients, float(left_out @ left_out + ridge @ slopes**2)
