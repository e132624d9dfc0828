"""Feature maps fitted to a state space, and the choices that build them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dgtd_envs import checks
from dgtd_learners.features.layout import Layout


@dataclass(frozen=True, eq=False)
class FeatureMap(ABC):
    """φ: call it on a state to get (q,) features."""

    layout: Layout
    _kinds: ClassVar[dict[str, type["FeatureMap"]]] = {}

    def __init_subclass__(cls, kind: str) -> None:
        """`kind` names the map in saved files, and so never changes."""
        FeatureMap._kinds[kind] = cls

    @property
    @abstractmethod
    def n_features(self) -> int:
        """q."""

    @abstractmethod
    def _compute(self, codes: NDArray[np.float64]) -> Any:
        """(T, q) features, dense or CSR, of (T, d) checked codes."""

    def encode(self, state: Any) -> NDArray[np.float64]:
        """The code that `transform` takes."""
        return self.layout.encode(state)

    def transform(self, codes: NDArray[np.float64]) -> Any:
        """(T, q) features, dense or CSR, of (T, d) codes."""
        self.layout.check(codes)
        return self._compute(codes)

    def __call__(self, state: Any) -> NDArray[np.float64]:
        return dense(self.transform(checks.finite_array("state", self.encode(state))[None]))[0]

    def to_content(self) -> dict[str, Any]:
        """The map as plain values and arrays."""
        kind = next(name for name, cls in self._kinds.items() if cls is type(self))
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        values.pop("function", None)
        return {**values, "kind": kind, "layout": vars(self.layout)}

    @staticmethod
    def from_content(content: dict[str, Any]) -> "FeatureMap":
        """The inverse of `to_content`."""
        values = {k: v for k, v in content.items() if k not in ("kind", "layout")}
        return FeatureMap._kinds[content["kind"]](Layout(**content["layout"]), **values)


class Pilot(NamedTuple):
    """The first T steps of a run without their rewards, each trajectory's in order."""

    states: NDArray[np.float64]  # (T, d) codes
    next_states: NDArray[np.float64]
    terminated: NDArray[np.bool_]
    ended: NDArray[np.bool_]  # the next row does not follow from this one
    gamma: float | None
    progress: bool | None


class Features(ABC):
    """A kind of features, to be fitted to an env's states."""

    # Whether the map can memorise the pilot, which then cannot serve to check its values.
    trains: ClassVar[bool] = False

    @abstractmethod
    def build(self, layout: Layout, sample: NDArray[np.float64]) -> FeatureMap:
        """The map for `layout`, given (n, d) codes of typical states."""


@dataclass(frozen=True, eq=False)
class FunctionMap(FeatureMap, kind="function"):
    """A user's function. It runs as each state is seen, and its result serves as the code."""

    size: int
    function: Callable[[Any], Any] | None = None

    @property
    def n_features(self) -> int:
        """q."""
        return self.size

    def encode(self, state: Any) -> NDArray[np.float64]:
        """The function's result."""
        if self.function is None:
            raise ValueError(
                "the features were a function, and files hold no code; pass it again with "
                "Evaluation.load(path, features=...), or use `weights @ phi`"
            )
        if self.layout.agents is not None:
            state = self.layout.encode(state)[: -len(self.layout.agents)]
        code = np.array(checks.float_array("features(state)", self.function(state))).ravel()
        if self.size not in (0, len(code)):
            raise ValueError(f"features(state) gave {self.size} numbers, and then {len(code)}")
        return code

    def transform(self, codes: NDArray[np.float64]) -> Any:
        """The codes themselves."""
        return self._compute(codes)

    def _compute(self, codes: NDArray[np.float64]) -> Any:
        return codes


@dataclass(frozen=True, eq=False)
class IdentityMap(FeatureMap, kind="identity"):
    """For data that came as features: a state is its feature vector."""

    @property
    def n_features(self) -> int:
        """q."""
        return len(self.layout.low)

    def _compute(self, codes: NDArray[np.float64]) -> Any:
        return codes


def dense(rows: Any) -> NDArray[np.float64]:
    """`rows` as a NumPy array."""
    return rows.toarray() if sparse.issparse(rows) else rows


def indicators(columns: NDArray[np.int64], n_features: int) -> sparse.csr_array:
    """(T, q) rows with ones at (T, k) `columns`."""
    starts = np.arange(len(columns) + 1) * columns.shape[1]
    entries = (np.ones(columns.size), columns.ravel(), starts)
    return sparse.csr_array(entries, shape=(len(columns), n_features))
