"""A bounded record of the run, and the norm in which weights are compared."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dgtd_learners.aliases import Content, Floats, Integers, Matrix
from dgtd_learners.features.discrete import OneHotMap
from dgtd_learners.features.maps import FeatureMap
from dgtd_learners.solutions.exact import ExactSolution
from dgtd_learners.transitions import Transitions

_SHOWN_AGENTS, _SHOWN_FEATURES = 20, 12
_PROBES = 256


@dataclass
class ValueNorm:
    """‖Φw‖_D, as the length of `factor @ w`; a 1-D factor stands for a diagonal."""

    factor: Matrix
    target: Floats | None = None  # w*, if it is known

    @classmethod
    def exact(cls, truth: ExactSolution, features: FeatureMap) -> "ValueNorm":
        """Under the stationary distribution."""
        root = np.sqrt(truth.distribution)
        if isinstance(features, OneHotMap):
            return cls(root, truth.weights)
        return cls(np.linalg.qr(root[:, None] * truth.features, mode="r"), truth.weights)

    @classmethod
    def sampled(cls, batch: Transitions) -> "ValueNorm":
        """Over some of the states in `batch`."""
        rows = batch.features if batch.shared else batch.features[:, 0]
        rows = rows[np.arange(0, len(batch), -(-len(batch) // _PROBES))]
        rows = rows / np.sqrt(rows.shape[0])
        return cls(rows if sparse.issparse(rows) else np.linalg.qr(rows, mode="r"))

    def largest(self, weights: Floats) -> float:
        """The largest norm among the rows of `weights` (k, q)."""
        values = weights * self.factor if self.factor.ndim == 1 else (self.factor @ weights.T).T
        return float(np.sqrt(np.einsum("ij,ij->i", values, values).max()))

    def distance(self, weights: Floats, reference: Floats) -> float:
        """The worst row's distance from `reference` (q,), relative to it unless it is 0."""
        return self.largest(weights - reference) / (self.largest(reference[None]) or 1.0)


def _spaced(count: int, most: int) -> Integers:
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)


class History:
    """One row per mark, of this process's agents. 10⁹ steps need under 200 rows.

    The entries of other processes' agents are NaN, until the report joins the processes' rows.
    """

    COLUMNS = ("steps", "floats_sent", "weights", "start_value", "disagreement", "error")

    def __init__(self, n_agents: int, local: range, n_features: int) -> None:
        self.agents = _spaced(n_agents, _SHOWN_AGENTS)
        self.features = _spaced(n_features, _SHOWN_FEATURES)
        self._held = (self.agents >= local.start) & (self.agents < local.stop)
        self._rows = self.agents[self._held] - local.start
        self.columns: dict[str, list] = {name: [] for name in self.COLUMNS}

    def record(
        self,
        steps: int,
        floats: int,
        weights: Floats,
        start_values: Floats,
        disagreement: float,
        error: float,
    ) -> None:
        """Add a row from the local agents' weights (n, q) and start values (n,)."""
        shown = np.full((len(self.agents), len(self.features) + 1), np.nan)
        shown[self._held] = np.c_[weights[self._rows][:, self.features], start_values[self._rows]]
        row = steps, floats, shown[:, :-1], shown[:, -1], disagreement, error
        repeated = self.columns["steps"][-1:] == [steps]
        for column, value in zip(self.columns.values(), row, strict=True):
            column[len(column) - repeated :] = [value]

    def state(self) -> dict[str, np.ndarray]:
        """The columns, as arrays."""
        return {name: np.array(column) for name, column in self.columns.items()}

    def restore(self, state: Content) -> None:
        """Go on from `state`."""
        self.columns = {name: list(state[name]) for name in self.COLUMNS}
