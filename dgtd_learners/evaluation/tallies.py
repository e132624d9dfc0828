"""Running summaries of the data, for the report. No learner reads them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from dgtd_learners.collection.samplers import Block
from dgtd_learners.features.maps import dense
from dgtd_learners.kernels.returns import accumulate_returns

# With more of the discount left at the time limit, a return is mostly the learned value.
MOST_UNSEEN_SHARE = 0.25
_EPISODES_PER_COPY = 4


@dataclass
class Coverage:
    """Episodes' ends, the sums behind the effective sample size, and the start value's evidence."""

    endings: int = 0
    terminations: int = 0
    ratio_sum: Any = None
    ratio_square_sum: Any = 0.0
    evidence: list = field(default_factory=list)  # (steps, independent returns), as steps double

    def add(self, block: Block) -> None:
        """Count a block."""
        self.endings += int(np.count_nonzero(block.ended))
        self.terminations += int(np.count_nonzero(block.transitions.terminated))
        ratios = block.transitions.ratios
        if ratios is not None:
            self.ratio_sum = ratios.sum(axis=0) + (
                0.0 if self.ratio_sum is None else self.ratio_sum
            )
            self.ratio_square_sum = self.ratio_square_sum + (ratios**2).sum(axis=0)

    @property
    def effective_sample_size(self) -> float | None:
        """(Σρ)² / Σρ² of the worst trajectory, or `None` on policy."""
        if self.ratio_sum is None:
            return None
        return float(np.min(self.ratio_sum**2 / np.maximum(self.ratio_square_sum, 1e-300)))


@dataclass
class CentralisedReturns:
    """Monte Carlo returns of the team's mean reward: a centralised diagnostic.

    With per-agent trajectories, each agent's returns form a group, and the groups are averaged.
    """

    running: NDArray[np.float64] = field(default_factory=lambda: np.zeros((0, 2)))
    sums: Any = None  # (groups, 4): episodes, returns, their squares, discount left at time limits
    offset: Any = None  # subtracted from the returns, so that their squares do not lose digits
    tails: Any = None  # (groups, q): the features at time limits, by the discount left

    def add(self, block: Block, gamma: float) -> None:
        """Count a block of on-policy data."""
        batch = block.transitions
        groups = 1 if batch.shared else batch.n_agents
        if batch.shared:
            rewards = batch.rewards @ np.full(batch.n_agents, 1 / batch.n_agents)
            copies = np.zeros(len(batch), np.int64) if block.copies is None else block.copies
        else:
            rewards, copies = batch.rewards.flatten(), np.tile(np.arange(groups), len(batch))
        missing = max(0, copies.max() + 1 - len(self.running))
        self.running = np.vstack([self.running, np.tile([0.0, 1.0], (missing, 1))])
        ends = np.flatnonzero(block.ended)
        finished = np.empty((len(ends), 2))
        accumulate_returns(self.running, copies, rewards, block.ended.flatten(), gamma, finished)
        if not len(ends):
            return
        if self.sums is None:
            self.sums, self.offset = np.zeros((groups, 4)), float(finished[0, 0])
            self.tails = np.zeros((groups, batch.n_features))
        returns, left = (
            finished[:, 0] - self.offset,
            finished[:, 1] * ~batch.terminated.ravel()[ends],
        )
        np.add.at(self.sums, ends % groups, np.c_[np.ones(len(ends)), returns, returns**2, left])
        cut, left = ends[left > 1e-12], left[left > 1e-12]
        if len(cut) and batch.shared:
            self.tails[0] += left @ batch.next_features[cut]
        elif len(cut):
            rows = dense(batch.next_features).reshape(-1, batch.n_features)[cut]
            np.add.at(self.tails, cut % groups, left[:, None] * rows)

    @property
    def episodes(self) -> int:
        """Finished episodes in the group that has the fewest."""
        return 0 if self.sums is None else int(self.sums[:, 0].min())

    @property
    def unseen_share(self) -> float:
        """The mean discount that is left when a time limit ends an episode."""
        return float((self.sums[:, 3] / self.sums[:, 0]).mean()) if self.episodes else 0.0

    def estimate(self, weights: NDArray[np.float64]) -> tuple[float, float] | None:
        """The mean return and its 95% half-width. `weights` (q,) value what time limits cut off."""
        if self.episodes < 2 or self.unseen_share > MOST_UNSEEN_SHARE:
            return None
        count, total, squares, _ = self.sums.T
        # The episodes that a vector env's copies leave unfinished tend to be the long ones.
        unfinished = (len(self.running) // len(count) - 1) / self.episodes
        if unfinished * _EPISODES_PER_COPY > 1:
            return None
        means = self.offset + (total + self.tails @ weights) / count
        variances = np.maximum(squares - total**2 / count, 0) / (count - 1) / count
        error = np.sqrt(variances.sum()) / len(count)
        errors = special.stdtrit(self.episodes - 1, 0.975) + unfinished * np.sqrt(self.episodes)
        return float(means.mean()), float(errors * error)
