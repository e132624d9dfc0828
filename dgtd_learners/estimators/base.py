"""The seam between a run and the ways of estimating its value."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse

from dgtd_learners.aliases import Floats, Matrix
from dgtd_learners.collection.source import Batch, Starts
from dgtd_learners.estimators.batch_means import BatchMeans
from dgtd_learners.estimators.thresholds import SIGNIFICANT
from dgtd_learners.features.maps import dense
from dgtd_learners.learners.base import Learner
from dgtd_learners.networks.channel import Channel
from dgtd_learners.networks.communicator import Communicator
from dgtd_learners.networks.network import union
from dgtd_learners.storage import Checkpointable, declare

TRUE_VALUE = "the policy's true value"
UNBOUNDED = (-np.inf, np.inf)
_LEAST_PATIENCE, _MOST_PATIENCE = 20_000, 2_000_000  # rounds
_PROBES = 256  # states, which give a root mean square to a few percent
_KEPT_STARTS, _KEPT_FLOATS = 512, 2**22  # enough for a variance, and at most 32 MB


class CutOffError(ConnectionError):
    """Some agent's links are down, so an all-reduce has no result."""


class AllReduce:
    """The mean over all agents, on the network as it stands at env step `step`.

    Args:
        channel: What carries and counts the messages.
        step: The env step.
        final: Whether the run is over. Links are then waited for longer, and estimates come with
            their warnings.
        sparing: Whether to send the fewest batch means that give a sound interval.

    Attributes:
        comm: The processes. Their `allgather` is for what holds no reward.
        patience: The rounds for which a message may wait for its link.
    """

    def __init__(self, channel: Channel, step: int, final: bool, sparing: bool = False) -> None:
        self.sparing = sparing
        self.channel, self.comm, self.step, self.final = channel, channel.comm, step, final
        self.patience = step // 10  # until the next evaluation point
        if final:
            links = channel.network
            # This grows with the run, so that time stays linear in steps and in edges.
            rounds = max(_LEAST_PATIENCE, step) * len(links.graph) / (1 - links.drop)
            rounds *= max(1, union(links.graph).nnz // 2) if links.gossip else 1
            self.patience = int(min(rounds, _MOST_PATIENCE))

    def __call__(self, own: Floats) -> Floats:
        """The mean over all agents of this process's rows `own` (n, ...)."""
        mean = self.channel.mean(own.reshape(len(own), -1), self.step, self.patience)
        if mean is None:
            raise CutOffError
        return mean[0].reshape(own.shape[1:])

    def together(self, *parts: Floats) -> list[Floats]:
        """The mean of each of several (n, ...) arrays, in one message."""
        rows = [part.reshape(len(part), -1) for part in parts]
        means = np.split(self(np.hstack(rows)), np.cumsum([row.shape[1] for row in rows[:-1]]))
        return [mean.reshape(part.shape[1:]) for mean, part in zip(means, parts, strict=True)]


@dataclass(frozen=True)
class Estimate:
    """The team's start value, by one estimator.

    Attributes:
        kind: Which estimator.
        means: The value and its interval.
        own: (n,) each local agent's value of its own reward.
        meaning: What the value is, in the words of `Evaluation.interval_for`.
        of_weights: Whether the learner's own weights give it.
        n_parameters: How many weights were fitted for it.
        faults: What more steps would mend, and the interval does not show.
        biases: What more steps would not mend.
        bounds: The values that the rewards' range allows, where the estimate extrapolates.
    """

    kind: Literal["tabular", "monte-carlo", "projected", "lstdq", "none"]
    means: BatchMeans
    own: Floats
    meaning: str
    of_weights: bool = False
    n_parameters: int = 0
    faults: Sequence[str] = ()
    biases: Sequence[str] = ()
    bounds: tuple[float, float] = UNBOUNDED

    @property
    def value(self) -> float:
        """That of `means`, within the bounds."""
        return float(np.clip(self.means.value, *self.bounds))

    def interval(self, values: Floats) -> tuple[float, float]:
        """(low, high) within the bounds, but widened if need be to hold the agents' `values`."""
        low, high = self.means.interval()
        if self.value != self.means.value and np.isfinite(high - low):
            value, half_width = confine(self.means.value, self.means.half_width, *self.bounds)
            low, high = value - half_width, value + half_width
        low, high = np.clip([low, high], *self.bounds)
        return float(np.nanmin([low, *values])), float(np.nanmax([high, *values]))


class Estimator(Checkpointable, ABC):
    """Sums of each local agent's own reward, from which an all-reduce gives the start value.

    Attributes:
        in_step: Whether it must get its steps together with the learner, cut at the evaluation
            points. If not, it gets whole batches, which is faster.
    """

    in_step = True

    @abstractmethod
    def add_starts(self, starts: Starts) -> None:
        """Take in start states."""

    @abstractmethod
    def update(self, batch: Batch) -> None:
        """Take in the next steps."""

    @abstractmethod
    def record(self, all_reduce: AllReduce) -> None:
        """The run stands at an evaluation point, or at its end."""

    @abstractmethod
    def applies(self, all_reduce: AllReduce) -> bool:
        """Whether the data so far suits this estimator."""

    @abstractmethod
    def estimate(self, all_reduce: AllReduce) -> Estimate:
        """The start value as of the last `record`, where it `applies`."""

    @abstractmethod
    def may_stop(self, all_reduce: AllReduce, rtol: float) -> bool:
        """Whether the interval is sound enough to end a run on, once it is within `rtol`."""


class DataSummary(Checkpointable):
    """What the data holds, apart from its rewards.

    Args:
        factor: F such that ‖Fw‖ = ‖Φw‖_D, if D is known; 1-D for a diagonal. By default it is made
            from the first batch.

    Attributes:
        endings, terminations, time_limits, cuts: Episodes that ended: in all, by terminating, at
            the env's time limit, and by a restart.
        ratio_sums: Σρ and Σρ² of each trajectory, off policy.
        one_hot: Whether each row of features has been the indicator of a state.
    """

    saved = declare(
        "endings", "terminations", "time_limits", "cuts", "ratio_sums", "one_hot", norm="_factor"
    )

    def __init__(self, factor: Matrix | None = None) -> None:
        self._factor = factor
        self.endings = self.terminations = self.time_limits = self.cuts = 0
        self.ratio_sums: Floats | None = None
        self.one_hot = True

    def update(self, batch: Batch) -> None:
        """Count the next steps."""
        steps = batch.transitions
        if self._factor is None:
            rows = steps.features if steps.shared else steps.features[:, 0]
            rows = rows[np.arange(0, len(steps), -(-len(steps) // _PROBES))]
            rows = rows / np.sqrt(rows.shape[0])
            self._factor = rows if sparse.issparse(rows) else np.linalg.qr(rows, mode="r")
        self.endings += int(np.count_nonzero(batch.ended))
        self.terminations += int(np.count_nonzero(steps.terminated))
        self.time_limits += int(np.count_nonzero(batch.timed_out))
        if batch.limits is not None:
            self.cuts += int(np.count_nonzero(batch.ended & ~batch.terminated & ~batch.timed_out))
        if steps.ratios is not None:
            sums = np.array([steps.ratios.sum(axis=0), (steps.ratios**2).sum(axis=0)])
            self.ratio_sums = sums if self.ratio_sums is None else self.ratio_sums + sums
        if self.one_hot:
            entries = steps.features.data if sparse.issparse(steps.features) else steps.features
            one_each = steps.n_features > 1 and (steps.features.sum(axis=-1) == 1).all()
            self.one_hot = bool(one_each and np.all((entries == 0) | (entries == 1)))

    def norm(self, weights: Floats) -> float:
        """The largest ‖Φw‖_D, a root mean square of values, among the rows of `weights` (k, q)."""
        factor = self._factor
        assert factor is not None
        values = weights * factor if factor.ndim == 1 else (factor @ weights.T).T
        return float(np.sqrt(np.einsum("ij,ij->i", values, values).max()))

    def distance(self, weights: Floats, reference: Floats) -> float:
        """The worst row's distance from `reference` (q,), relative to it unless it is 0."""
        return self.norm(weights - reference) / (self.norm(reference[None]) or 1.0)

    def effective_sample_size(self, comm: Communicator) -> float | None:
        """(Σρ)² / Σρ² of the worst trajectory, or `None` on policy."""
        if self.ratio_sums is None:
            return None
        total, squares = self.ratio_sums
        return min(comm.allgather(float(np.min(total**2 / np.maximum(squares, 1e-300)))))


class StartFeatures(Checkpointable):
    """The mean features of the start states, and if they are a sample, a few for their spread."""

    saved = declare("total", "weight", "kept")

    def __init__(self) -> None:
        self.total: Floats = np.zeros(())
        self.weight = 0.0
        self.kept: Matrix | None = None

    def add(self, rows: Matrix, probabilities: Floats | None) -> None:
        """Count more start states: a sample, or with `probabilities` all that there are."""
        count = rows.shape[0]
        shares = np.ones(count) if probabilities is None else probabilities
        total = (shares @ rows.reshape(count, -1)).reshape(rows.shape[1:])
        self.total, self.weight = self.total + total, self.weight + float(shares.sum())
        most = _KEPT_STARTS if rows.ndim == 2 else min(_KEPT_STARTS, 8 + _KEPT_FLOATS // total.size)
        room = most - (0 if self.kept is None else self.kept.shape[0])
        if probabilities is None and room > 0:
            parts = [rows[:room]] if self.kept is None else [self.kept, rows[:room]]
            self.kept = sparse.vstack(parts, "csr") if sparse.issparse(rows) else np.vstack(parts)

    @property
    def mean(self) -> Floats:
        """(q,), or (n, q) for features that differ by agent."""
        return self.total / self.weight

    def differs_from(self, sample: "StartFeatures") -> bool:
        """Whether the two are evidently not samples of the same distribution."""
        if self.kept is None or sample.kept is None:
            return False
        used = (self.total != 0) | (sample.total != 0)
        one, other = dense(self.kept[:, used]), dense(sample.kept[:, used])
        both = np.concatenate([one, other])
        error = np.sqrt(one.var(axis=0) / len(one) + other.var(axis=0) / len(other))
        # Rare values have heavy tails, and float32 features round.
        error += np.ptp(both, axis=0) / min(len(one), len(other)) / 2 + 1e-6 * np.abs(both).max(0)
        return bool((np.abs(one.mean(axis=0) - other.mean(axis=0)) > SIGNIFICANT * error).any())


def values_of(features: Matrix, weights: Floats) -> Floats:
    """(T, n) from weights (n, q), and features (T, q) or, if they differ by agent, (T, n, q)."""
    if features.ndim == 2:
        return features @ weights.T
    return np.einsum("tnq,nq->tn", features, weights)


def weights_of(learner: Learner, all_reduce: AllReduce) -> Floats:
    """(n, q) the learner's weights as they stand. What that takes is not counted as its traffic."""
    weights = learner.peek(all_reduce.channel, all_reduce.patience)
    if weights is None:
        raise CutOffError
    return weights


def confine(value: float, half_width: float, low: float, high: float) -> tuple[float, float]:
    """The nearest value within the bounds, and its half-width.

    That grows by the distance moved, which is an error that the interval may have missed, but it
    need not reach past the further bound.
    """
    nearest = float(np.clip(value, low, high))
    return nearest, min(half_width + abs(value - nearest), max(nearest - low, high - nearest))
