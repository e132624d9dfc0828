"""What the steps and the start states hold, apart from rewards."""

import numpy as np
from scipy import sparse

from dgtd_learners.aliases import Floats, Matrix
from dgtd_learners.collection.source import Batch
from dgtd_learners.estimators.thresholds import SIGNIFICANT
from dgtd_learners.features.maps import dense
from dgtd_learners.networks.communicator import Communicator
from dgtd_learners.storage import Checkpointable, declare

_PROBES = 256  # states, which give a root mean square to a few percent
_KEPT_STARTS, _KEPT_FLOATS = 512, 2**22  # enough for a variance, and at most 32 MB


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
