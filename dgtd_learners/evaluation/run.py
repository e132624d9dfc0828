"""A learner on a sampler, with everything that watches it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dgtd_learners.collection.samplers import Block, Sampler
from dgtd_learners.evaluation.history import History, ValueNorm
from dgtd_learners.evaluation.interval import BATCHES, ErrorBar, Estimate, StartStates
from dgtd_learners.evaluation.tallies import CentralisedReturns, Coverage
from dgtd_learners.learners import packing
from dgtd_learners.learners.auto import AutoDGTD
from dgtd_learners.learners.base import Learner
from dgtd_learners.learners.gradient import GradientLearner
from dgtd_learners.learners.local import LocalValues, matrices_fit
from dgtd_learners.learners.lstd import DistributedLSTD
from dgtd_learners.networks.averaging import average
from dgtd_learners.networks.exchange import Exchange
from dgtd_learners.solutions.exact import ExactSolution

_MARK_GROWTH = 1.1
_FIRST_MARK = 16
_SETTLED = 1e-7
_FEWEST_CLOSING_ROUNDS, _MOST_CLOSING_ROUNDS = 20_000, 2_000_000
_PARTS = ("starts", "error_bar", "coverage", "returns", "norm", "history")


class Run:
    """Feeds the learner, and stops at *marks*, a tenth further apart each time, to look at it."""

    def __init__(self, sampler: Sampler, learner: Learner, truth: ExactSolution | None) -> None:
        self.sampler, self.learner, self.truth = sampler, learner, truth
        self.exchange = learner._exchange
        self.ranks = self.exchange.ranks
        self.starts, self.error_bar, self.history = StartStates(), ErrorBar(), History()
        self.coverage, self.returns = Coverage(), CentralisedReturns()
        self.norm = ValueNorm() if truth is None else ValueNorm.exact(truth, sampler.features)
        self.interval_floats = 0
        self.next_mark = _FIRST_MARK
        # A learner with a step size has no least-squares estimate to take the interval from.
        self._companion: LocalValues | None = None
        self._links = self.exchange.links(learner.n_features)

    @property
    def local(self) -> LocalValues:
        """Each agent's estimate of the value of its own reward."""
        return self._companion or self.learner._local  # type: ignore[attr-defined]

    def _add_companion(self, shared: bool) -> None:
        learner = self.learner
        if isinstance(learner, GradientLearner) and self._companion is None:
            n, q = len(learner.agents), learner.n_features
            matrices = matrices_fit(q, 1 if shared else self.exchange.n_agents)
            streams = 1 if shared else n
            self._companion = LocalValues(
                (n, q), streams, learner.gamma, learner.lam, matrices=matrices
            )

    def advance(self, steps: int) -> None:
        """Learn from the sampler's next steps."""
        for block in self.sampler.blocks(steps):
            for starts in self.sampler.new_starts():
                self.starts.add(starts)
            self._learn(block)

    def _learn(self, block: Block) -> None:
        batch, learner = block.transitions, self.learner
        self._add_companion(batch.shared)
        if self.norm.factor is None:
            self.norm = self.ranks.gather(ValueNorm.sampled(batch))[0]
        self.coverage.add(block)
        # Returns pool the rewards, so they are left out when agents are in separate processes.
        if batch.ratios is None and self.sampler.has_episodes and self.ranks.size == 1:
            self.returns.add(block, learner.gamma)
        first = 0
        while first < len(batch):
            last = min(len(batch), first + self.next_mark - learner.steps)
            part = batch if last - first == len(batch) else batch[first:last]
            learner.update(part)
            if self._companion is not None:
                self._companion.absorb(packing.to_samples(part), self._links)
            first = last
            if learner.steps == self.next_mark:
                self.next_mark = math.ceil(self.next_mark * _MARK_GROWTH)
                # With fewer samples than this, a solve is expensive and tells nothing.
                if self.local.sums is None or 4 * learner.steps >= learner.n_features:
                    self._mark()

    def _own_solutions(self) -> NDArray[np.float64]:
        if not isinstance(self.learner, DistributedLSTD):
            return self.local.solution()
        with self._side_channel() as channel:
            return self.learner._own_solutions(channel)

    @contextmanager
    def _side_channel(self) -> Iterator[Exchange]:
        channel = self.exchange.side_channel()
        yield channel
        self.interval_floats += channel.floats_sent

    def least_squares(self) -> NDArray[np.float64]:
        """(q,) the team's least-squares weights at the last mark, as gossip gives them."""
        with self._side_channel() as channel:
            own = self.error_bar.solutions[-1]
            estimates, _ = average(channel, own, _SETTLED, self._closing_rounds())
        return self.ranks.join(estimates).mean(axis=0)

    def _mark(self) -> None:
        own, learner = self._own_solutions(), self.learner
        self.error_bar.record(learner.steps, own)
        evidence = self.coverage.evidence
        if self.local.sums is not None and (not evidence or learner.steps >= 2 * evidence[-1][0]):
            evidence.append((learner.steps, self.local.evidence(self.starts.mean)))
        alone = self._companion is None and self.exchange.n_agents == 1
        if not (alone or isinstance(learner, DistributedLSTD)):
            self._record(self.ranks.join(learner.weights))
        elif self.ranks.size == 1:  # what the agents would agree on if they stopped and talked now
            self._record(np.tile(own.mean(axis=0), (len(own), 1)))

    def _record(self, weights: NDArray[np.float64]) -> None:
        floats = sum(self.ranks.gather(self.learner.floats_sent))
        self.history.record(self.learner.steps, floats, weights, self.starts.mean, self.norm)

    def _closing_rounds(self) -> int:
        """A cap that grows with the run, so that time stays linear in steps and in edges."""
        rounds = max(_FEWEST_CLOSING_ROUNDS, self.learner.steps) / self.exchange.availability
        return int(min(rounds, _MOST_CLOSING_ROUNDS))

    def estimate(self) -> Estimate:
        """The interval as of the last mark."""
        memory = getattr(self.learner, "_memory", None)
        if self.local.sums is None:  # the per-sample form averages about its last tenth
            memory = min(memory or np.inf, self.learner.steps / 10)
        with self._side_channel() as channel:
            return self.error_bar.estimate(self.starts, channel, memory, self._closing_rounds())

    def covering(self, estimate: Estimate, weights: NDArray[np.float64]) -> Estimate:
        """`estimate`, widened to hold the start value of each row of `weights`."""
        values = weights @ self.starts.mean
        low, high = min(estimate.low, values.min()), max(estimate.high, values.max())
        return estimate._replace(low=float(low), high=float(high))

    def unseen_starts(self) -> float:
        """The share of the start states' features that some agent has never stepped from."""
        seen = self.ranks.join(self.local.seen()).all(axis=0)
        mass = np.abs(self.starts.mean)
        return float(mass[~seen].sum() / (mass.sum() or 1.0))

    def dead_ends(self) -> float:
        """The share of the discounted future that lies beyond states never stepped from."""
        return max(self.ranks.gather(self.local.dead_ends(self.starts.mean)))

    def is_tight(self, rtol: float) -> bool:
        """Whether the run stands at a mark where the half-width is within `rtol` of the value."""
        marks = self.error_bar.marks
        if len(marks) <= BATCHES or marks[-1] != self.learner.steps or self.unseen_starts():
            return False
        estimate = self.estimate()
        if self._companion is not None:
            estimate = self.covering(estimate, self.ranks.join(self.learner.weights))
        tight = estimate.half_width < rtol * min(abs(estimate.low), abs(estimate.high))
        return tight and self.dead_ends() < min(rtol, 1.0) / 10

    def finish(self) -> tuple[NDArray[np.float64], Estimate]:
        """Let the agents agree. Returns all weights (N, q), and the least-squares interval."""
        self.error_bar.record(self.learner.steps, self._own_solutions())
        if isinstance(self.learner, AutoDGTD):
            self.learner.settle(_SETTLED, self._closing_rounds())
        weights = self.ranks.join(self.learner.weights)
        self._record(weights)
        return weights, self.estimate()

    def state(self) -> dict[str, Any]:
        """Everything, ready to save."""
        parts = {name: vars(getattr(self, name)) for name in _PARTS}
        return {
            **parts,
            "history": {
                **parts["history"],
                "rows": {k: np.array(v) for k, v in self.history.rows.items()},
            },
            "learner": self.learner._state(),
            "companion": self._companion.arrays() if self._companion else None,
            "interval_floats": self.interval_floats,
            "next_mark": self.next_mark,
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from `state`."""
        for name in _PARTS:
            vars(getattr(self, name)).update(state[name])
        self.history.rows = {name: list(column) for name, column in self.history.rows.items()}
        if not self.sampler.repeats_exactly:  # the episode that was under way is lost
            self.returns.running[:] = 0.0, 1.0
            for arrays in filter(None, (state["learner"], state["companion"])):
                arrays["cursor_carry"][:] = 0.0
        self.learner._restore(state["learner"])
        self._add_companion(state["learner"]["shared"])
        if self._companion is not None:
            packing.fill(self._companion.arrays(), state["companion"])
        self.interval_floats, self.next_mark = state["interval_floats"], state["next_mark"]
