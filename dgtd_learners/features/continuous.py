"""Features on a grid over the states."""

from dataclasses import dataclass

import numpy as np

from dgtd_envs import checks
from dgtd_learners.aliases import Floats, Matrix
from dgtd_learners.features.layout import Layout
from dgtd_learners.features.maps import FeatureMap, Features, indicators

_MOST_TILES = 2**20  # each agent keeps several vectors of q floats
_UNBOUNDED = 1e30  # some spaces write the largest float32 in place of infinity


def extent(layout: Layout, sample: Floats) -> tuple[Floats, Floats]:
    """Each number's low end and span: the space's, or the sample's where that is unbounded."""
    bounded = (np.abs(layout.low) < _UNBOUNDED) & (np.abs(layout.high) < _UNBOUNDED)
    if not bounded.all() and len(sample) == 0:
        raise ValueError("features on an unbounded space need a sample of states")
    low = np.where(bounded, layout.low, sample.min(axis=0, initial=np.inf))
    high = np.where(bounded, layout.high, sample.max(axis=0, initial=-np.inf))
    return low, np.where(high > low, high - low, 1.0)


@dataclass(frozen=True, eq=False)
class GaussianMap(FeatureMap, kind="rbf"):
    """exp(-‖(x - centre) / width‖² / 2) for each centre."""

    centres: Floats
    widths: Floats

    def _compute(self, codes: Floats) -> Matrix:
        squared = np.zeros((len(codes), len(self.centres)))
        for column, centres, width in zip(codes.T, self.centres.T, self.widths, strict=True):
            squared += ((column[:, None] - centres) / width) ** 2
        return np.exp(-squared / 2)


@dataclass(frozen=True)
class RBF(Features):
    """Gaussian radial basis functions on an even grid over the states.

    With `n` centres c_j along each of the state's d axes there are q = n ** d features, so they
    suit states of a few numbers (Sutton and Barto 2018, section 9.5.5)::

        φ_j(s) = exp(-½ Σ_k ((s_k - c_jk) / h_k)²),    h_k = width · spacing of the grid on axis k

    Args:
        n: The number of centres along each axis, at least 2.
        width: Each Gaussian's standard deviation, in units of the grid's spacing.

    Example:
        >>> from dgtd_learners import RBF, collect
        >>> collect("MountainCar-v0", "random", steps=100, features=RBF(5)).n_features
        25
    """

    n: int = 11
    width: float = 1.0

    def __post_init__(self) -> None:
        checks.whole_number("n", self.n, 2)
        checks.positive_number("width", self.width)

    def build(self, layout: Layout, sample: Floats) -> FeatureMap:
        """Lay the grid of centres over the states.

        Args:
            layout: The layout of the codes, as `view` gives it.
            sample: (n, d) codes of typical states, which give the range of any unbounded number.

        Returns:
            The feature map.
        """
        low, span = extent(layout, sample)
        n, d = int(self.n), len(low)
        checks.fits_in_memory(f"a block of {n}^{d} RBFs", 2048 * n**d, "use RandomFourier()")
        grid = np.indices([n] * d).reshape(d, -1).T / (n - 1)
        return GaussianMap(layout, low + span * grid, self.width * span / (n - 1))


@dataclass(frozen=True, eq=False)
class TileMap(FeatureMap, kind="tiles"):
    """One active tile in each of several shifted grids."""

    low: Floats
    tile_width: Floats
    shifts: Floats
    per_axis: int

    @property
    def n_features(self) -> int:
        """The number of features, q."""
        return len(self.shifts) * self.per_axis ** len(self.low)

    def _compute(self, codes: Floats) -> Matrix:
        position = ((codes - self.low) / self.tile_width)[:, None] + self.shifts
        cells = position.clip(0, self.per_axis - 1).astype(np.int64)
        tiles = cells @ self.per_axis ** np.arange(len(self.low))
        first = np.arange(len(self.shifts)) * (self.n_features // len(self.shifts))
        return indicators(first + tiles, self.n_features)


@dataclass(frozen=True)
class TileCoding(Features):
    """Sparse binary features from several shifted grids over the states.

    One tile of each tiling is active at a time (Sutton and Barto 2018, section 9.5.4). The shifts
    need one more tile on each of the state's d axes, so the number of features is::

        q = tilings · (tiles + 1) ** d

    Args:
        tilings: The number of grids.
        tiles: The number of tiles across each axis of a grid.

    Example:
        >>> from dgtd_learners import TileCoding, collect
        >>> data = collect("MountainCar-v0", "random", steps=100, features=TileCoding(8, 4))
        >>> data.n_features, int(data.feature_map([-0.5, 0.0]).sum())
        (200, 8)
    """

    tilings: int = 8
    tiles: int = 4

    def __post_init__(self) -> None:
        checks.whole_number("tilings", self.tilings)
        checks.whole_number("tiles", self.tiles)

    def build(self, layout: Layout, sample: Floats) -> FeatureMap:
        """Lay the tilings over the states.

        Args:
            layout: The layout of the codes, as `view` gives it.
            sample: (n, d) codes of typical states, which give the range of any unbounded number.

        Returns:
            The feature map.
        """
        low, span = extent(layout, sample)
        tilings, per_axis = int(self.tilings), int(self.tiles) + 1
        if tilings * per_axis ** len(low) > _MOST_TILES:
            raise ValueError(
                f"{self} on {len(low)} axes needs more than {_MOST_TILES:,} tiles, the limit; use "
                "fewer tiles, or RandomFourier()"
            )
        # Odd multiples keep the grids from lining up along the diagonal.
        shifts = np.outer(np.arange(tilings), 2 * np.arange(len(low)) + 1) % tilings / tilings
        return TileMap(layout, low, span / self.tiles, shifts, per_axis)
