"""Features of finitely many states."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from dgtd_envs import checks
from dgtd_learners.aliases import Floats, Integers, Matrix
from dgtd_learners.features.layout import Layout
from dgtd_learners.features.maps import FeatureMap, Features, indicators

_BUCKETS = 64
_HASHES = np.array(
    [0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0xD6E8FEB86659FD93, 0xA0761D6478BD642F], np.uint64
)


def state_numbers(layout: Layout, codes: Floats) -> Integers:
    """(T,) each code's number among the states, counting in row-major order."""
    digits = (codes - layout.low).astype(np.int64)
    strides = np.r_[np.cumprod(layout.categories[:0:-1])[::-1], 1] if digits.shape[1] > 1 else None
    return digits[:, 0] if strides is None else digits @ strides


def _count_states(layout: Layout, what: str) -> int:
    if layout.n_states is None:
        raise ValueError(
            f"features: {what} needs finitely many states, and this env's are continuous; pass a "
            "function, RBF(), RandomFourier() or TileCoding()"
        )
    return layout.n_states


@dataclass(frozen=True, eq=False)
class OneHotMap(FeatureMap, kind="one-hot"):
    """One feature per state."""

    @property
    def n_features(self) -> int:
        """The number of features, q."""
        return _count_states(self.layout, "Tabular()")

    def _compute(self, codes: Floats) -> Matrix:
        return indicators(state_numbers(self.layout, codes)[:, None], self.n_features)


@dataclass(frozen=True, eq=False)
class TableMap(FeatureMap, kind="table"):
    """Row s of a table."""

    table: Matrix

    @classmethod
    def checked(cls, layout: Layout, given: ArrayLike | sparse.sparray) -> "TableMap":
        """The map of a user's (S, q) table, dense or sparse."""
        if sparse.issparse(given):
            table = sparse.csr_array(given, dtype=np.float64, copy=True)
            checks.finite_array("features", table.data)
            table.sum_duplicates()
            table.eliminate_zeros()
        else:
            table = checks.finite_array("features", given).copy()
        n_states = _count_states(layout, "a table")
        if table.ndim != 2 or table.shape[0] != n_states or table.shape[1] == 0:
            raise ValueError(
                f"features must have shape ({n_states}, q), a row per state; got {table.shape}"
            )
        return cls(layout, table)

    def _compute(self, codes: Floats) -> Matrix:
        rows = state_numbers(self.layout, codes)
        return self.table[rows] if sparse.issparse(self.table) else self.table.take(rows, axis=0)


@dataclass(frozen=True)
class Tabular(Features):
    """One indicator feature for each of finitely many states.

    Then q = S, each weight is a state's value, and there is no approximation error::

        φ_j(s) = 1 if s is state j, else 0

    Example:
        >>> from dgtd_learners import Tabular, collect
        >>> data = collect("FrozenLake-v1", "random", steps=100, features=Tabular())
        >>> data.n_features, int(data.feature_map(3).argmax())
        (16, 3)
    """

    def build(self, layout: Layout, sample: Floats) -> FeatureMap:
        """Make the one-hot map.

        Args:
            layout: The layout of the codes, as `view` gives it.
            sample: Not used, as the layout lists all states.

        Returns:
            The feature map.
        """
        n_states = _count_states(layout, "Tabular()")
        checks.fits_in_memory("a feature per state", 8 * n_states, "use RandomFourier()")
        return OneHotMap(layout)


@dataclass(frozen=True, eq=False)
class HashedMap(FeatureMap, kind="hashed"):
    """For an integer with too many values for a table: its stretch of the range, and four hashes.

    The stretches follow a value that is smooth in the integer. The hashes can give any values to
    some 200 states, wherever they lie.
    """

    @property
    def n_features(self) -> int:
        """The number of features, q."""
        return _BUCKETS * (1 + len(_HASHES))

    def _compute(self, codes: Floats) -> Matrix:
        offsets, count = codes - self.layout.low, self.layout.high - self.layout.low + 1
        stretch = np.minimum(offsets / count * _BUCKETS, _BUCKETS - 1)
        mixed = offsets.astype(np.uint64) * _HASHES
        hashes = (mixed ^ mixed >> 32) * _HASHES[::-1] >> 32
        buckets = np.hstack([stretch, hashes % _BUCKETS]).astype(np.int64)
        return indicators(buckets + np.arange(0, self.n_features, _BUCKETS), self.n_features)
