"""The values that the rewards' range allows, for estimates that extrapolate."""

import numpy as np

from dgtd_learners.aliases import Content, Floats
from dgtd_learners.estimators.base import UNBOUNDED, AllReduce
from dgtd_learners.storage import Checkpointable, declare


class RewardRange(Checkpointable):
    """Bounds on the team's value, from the rewards that each local agent has seen.

    ::

        min(r_low, 0) / (1 - γ)  ≤  V  ≤  max(r_high, 0) / (1 - γ)

    r_low and r_high are the means of the agents' own minima and maxima. 0 is included because an
    episode may terminate, even if none has yet. An extreme is a single reward, so on a secure
    network there are no bounds.

    Args:
        gamma: The discount.
        n_local: The agents of this process.
    """

    saved = declare("_extremes")

    def __init__(self, gamma: float, n_local: int) -> None:
        self._horizon = 1 / (1 - gamma) if gamma < 1 else np.inf
        self._extremes = np.full((2, n_local), -np.inf)  # the largest -r and r
        self._reduced: tuple[AllReduce, tuple[float, float]] | None = None

    def update(self, rewards: Floats) -> None:
        """Take in the (T, n) rewards of the next steps."""
        own = np.ascontiguousarray(rewards.T, dtype=float)  # rows reduce faster than columns
        self._extremes = np.maximum(self._extremes, [-own.min(axis=1), own.max(axis=1)])

    def bounds(self, all_reduce: AllReduce) -> tuple[float, float]:
        """The lowest and the highest value. They are sent once, however often asked for."""
        if self._reduced is None or self._reduced[0] is not all_reduce:
            self._reduced = all_reduce, self._reduce(all_reduce)
        return self._reduced[1]

    def _reduce(self, all_reduce: AllReduce) -> tuple[float, float]:
        if all_reduce.channel.secure or np.isinf(self._extremes).any():
            return UNBOUNDED
        sizes = all_reduce(np.maximum(self._extremes.T, 0.0))
        below, above = (float(size * self._horizon) if size > 0 else 0.0 for size in sizes)
        return (0.0 - below, above) if sizes.any() else UNBOUNDED  # zeros say nothing of a range

    def load_state_dict(self, state: Content) -> None:
        """Go on from `state_dict`. Without one, the earlier rewards may have been of any size."""
        super().load_state_dict(state or {"extremes": np.full_like(self._extremes, np.inf)})
