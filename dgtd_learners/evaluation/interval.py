"""The 95% interval for the start value.

The change in a running estimate from one mark to the next is a batch mean of its error, so the
path of the estimate shows its variance, correlation between samples included. Each agent has the
path for its own reward; the team's path is their mean, which they get by gossip.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special

from dgtd_learners.collection.samplers import Starts
from dgtd_learners.networks.averaging import average
from dgtd_learners.networks.exchange import Exchange

BATCHES = 16
_FEWEST_BATCHES = 6
_KEPT_STARTS = 512
_GOSSIP_TOLERANCE = 1e-10
_ROUNDING = 1e-9


@dataclass
class StartStates:
    """The mean features of the start states, and a few of them to show their spread."""

    total: Any = 0.0
    weight: float = 0.0
    sampled: bool = False
    kept: Any = None

    def add(self, starts: Starts) -> None:
        """Count more start states."""
        rows, count = starts.features, starts.features.shape[0]
        self.sampled = starts.chances is None
        chances = np.ones(count) if starts.chances is None else starts.chances
        self.total, self.weight = self.total + chances @ rows, self.weight + float(chances.sum())
        room = _KEPT_STARTS - (0 if self.kept is None else self.kept.shape[0])
        if self.sampled and room > 0:
            parts = [rows[:room]] if self.kept is None else [self.kept, rows[:room]]
            self.kept = sparse.vstack(parts, "csr") if sparse.issparse(rows) else np.vstack(parts)

    @property
    def mean(self) -> NDArray[np.float64]:
        """(q,)."""
        return self.total / self.weight


class Estimate(NamedTuple):
    """What the agents know of the least-squares start value."""

    low: float
    high: float
    drift: float  # how many standard errors the path has moved in one direction

    @property
    def centre(self) -> float:
        """The middle, or NaN if the interval is unbounded."""
        return (self.low + self.high) / 2

    @property
    def half_width(self) -> float:
        """Half the length."""
        return (self.high - self.low) / 2


@dataclass
class ErrorBar:
    """Each local agent's own weights (n, q) at the most recent marks."""

    marks: list[int] = field(default_factory=list)
    solutions: list[NDArray[np.float64]] = field(default_factory=list)

    def record(self, steps: int, solution: NDArray[np.float64]) -> None:
        """Add a mark."""
        if self.marks and steps < 1.03 * self.marks[-1]:  # too short to be a batch of its own
            del self.marks[-1], self.solutions[-1]
        self.marks = [*self.marks[-BATCHES:], steps]
        self.solutions = [*self.solutions[-BATCHES:], solution]

    def estimate(
        self, starts: StartStates, exchange: Exchange, memory: float | None, most_rounds: int
    ) -> Estimate:
        """An interval that holds every agent's own. `memory` is the learner's, if it forgets."""
        batches = len(self.marks) - 1
        if batches < _FEWEST_BATCHES:
            return Estimate(-np.inf, np.inf, 0.0)
        own = np.stack([solution @ starts.mean for solution in self.solutions], axis=1)
        several = starts.sampled and starts.weight > 1
        if several:
            own = np.hstack([own, (starts.kept @ self.solutions[-1].T).T])
        team, _ = average(exchange, own, _GOSSIP_TOLERANCE, most_rounds)
        path, at_starts = team[:, : batches + 1], team[:, batches + 1 :]
        times = np.array(self.marks, dtype=float)
        spread = _covariance(times, times, memory)
        change_spread = spread[:-1] + spread[1:] - 2 * _covariance(times[:-1], times[1:], memory)
        changes = np.diff(path, axis=1) / np.sqrt(change_spread)
        variance = (changes**2).mean(axis=1) * spread[-1]
        if several:
            variance += at_starts.var(axis=1, ddof=1) / starts.weight
        floor = _ROUNDING * np.abs(path[:, -1])
        half = special.stdtrit(batches, 0.975) * np.sqrt(variance) + floor
        noise = changes.std(axis=1, ddof=1) / np.sqrt(batches) + floor + np.finfo(float).tiny
        ends = np.c_[half - path[:, -1], path[:, -1] + half, np.abs(changes.mean(axis=1)) / noise]
        minus_low, high, drift = exchange.ranks.join(ends).max(axis=0).tolist()
        return Estimate(0.0 - minus_low, high, drift)


def _covariance(early: NDArray, late: NDArray, memory: float | None) -> NDArray[np.float64]:
    """Of running means of unit white noise at two times, with or without forgetting."""
    if memory is None:
        return 1 / late
    squares = -np.expm1(-2 * early / memory) / (2 * memory)
    sums = np.expm1(-early / memory) * np.expm1(-late / memory)
    return np.exp((early - late) / memory) * squares / sums
