"""Features for each agent that read only the observations of the agents near it."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement, product
from typing import Self

import numpy as np
from scipy import sparse

from dgtd_envs import checks
from dgtd_learners.aliases import Floats, Integers, Observation
from dgtd_learners.features.choose import FeaturesLike, fit_features
from dgtd_learners.features.layout import Layout
from dgtd_learners.features.maps import FeatureMap, Features, dense, still_given
from dgtd_learners.networks.nearby import paths_within

_MOST_FEATURES = 160
_ONE, _ZERO = 0, 1  # the first two inputs of a `QuadraticMap`


@dataclass(frozen=True, eq=False)
class NeighbourhoodMap(FeatureMap, kind="neighbourhoods"):
    """(T, N, q) features of (T, d) joined observations; an agent with fewer than q has zeros."""

    @abstractmethod
    def of_agents(self, agents: range) -> Self:
        """The map that gives only these agents' features, at only their cost."""


@dataclass(frozen=True, eq=False)
class QuadraticMap(NeighbourhoodMap, kind="neighbourhood-products"):
    """Each feature is the product of two inputs: 1, 0, a scaled number, or a category's flag."""

    columns: Integers  # (m,) where in the code each input after the first two comes from
    centres: Floats  # (m,) a flag's is its category
    scales: Floats  # (m,) a flag's is 0
    factors: Integers  # (N, q, 2)

    def of_agents(self, agents: range) -> Self:
        """The map that gives only these agents' features, at only their cost."""
        factors = self.factors[agents.start : agents.stop]
        used = np.union1d(factors, [_ONE, _ZERO])
        kept = used[2:] - 2
        inputs = self.columns[kept], self.centres[kept], self.scales[kept]
        return type(self)(self.layout, *inputs, used.searchsorted(factors))

    def _compute(self, codes: Floats) -> Floats:
        offsets, scales = codes.T[self.columns] - self.centres[:, None], self.scales[:, None]
        inputs = np.vstack([np.ones(len(codes)), np.zeros(len(codes)), offsets == 0])
        np.divide(offsets, scales, out=inputs[2:], where=scales > 0)
        # Time is the fastest axis in memory, so each agent's (q, T) block is ready for BLAS.
        features = inputs[self.factors[..., 0]]
        for own, second in zip(features, self.factors[..., 1], strict=True):
            own *= inputs[second]
        return features.transpose(2, 0, 1)


@dataclass(frozen=True, eq=False)
class AppliedMap(NeighbourhoodMap, kind="neighbourhood-maps"):
    """A user's features on each neighbourhood: a built-in map for each, or one function."""

    columns: list[Integers]
    size: int
    maps: list[FeatureMap] | None
    function: Callable[[Floats], Observation] | None = None

    @property
    def n_features(self) -> int:
        """The number of features, q."""
        return self.size

    def of_agents(self, agents: range) -> Self:
        """The map that gives only these agents' features, at only their cost."""
        own = slice(agents.start, agents.stop)
        return replace(self, columns=self.columns[own], maps=self.maps and self.maps[own])

    def _compute(self, codes: Floats) -> Floats:
        features = np.zeros((len(self.columns), self.size, len(codes)))
        for agent, columns in enumerate(self.columns):
            seen = codes[:, columns]
            rows = self.maps[agent].transform(seen) if self.maps else _call(self.function, seen)
            features[agent, : rows.shape[1]] = dense(rows).T
        return features.transpose(2, 0, 1)


class Neighbourhoods(Features):
    """Features for each of N agents, of the observations within `hops` links of it.

    By default they are a constant, the observed numbers (a flag for each category of a discrete
    one) and all their products, so they are exact for quadratic values. Where that would make
    over 160, only products with the agent's own numbers are kept, and then the nearest 160.

    Args:
        adjacency: (N, N), in the agents' order.
        hops: κ. With 0, an agent reads only its own observation.
        features: A built-in map or its name, which is fitted to each neighbourhood, or a function
            of one flat vector: the agent's own observation, then the others', nearest first.
    """

    def __init__(
        self, adjacency: sparse.csr_array, hops: int, features: FeaturesLike = None
    ) -> None:
        self.hops = checks.whole_number("hops", hops, 0)
        usable = features is None or isinstance(features, str | Features) or callable(features)
        if isinstance(features, FeatureMap) or not usable:
            raise TypeError(
                "with hops, features must be a built-in map such as RandomFourier(), or a function "
                f"of a neighbourhood's observations; got {type(features).__name__}"
            )
        self.features = features
        self.function = features if callable(features) and not isinstance(features, type) else None
        paths = paths_within(sparse.csr_array(adjacency), self.hops)
        self.members = [[path[-1] for path in own] for own in paths]

    def __repr__(self) -> str:
        features = getattr(self.features, "__name__", self.features)
        return f"Neighbourhoods({self.members}, {features})"

    def view(self, layout: Layout) -> Layout:
        """The whole state, however long: each agent reads a small part."""
        return layout

    def build(self, layout: Layout, sample: Floats) -> NeighbourhoodMap:
        """The map for a layout of joined observations, given (n, d) codes of typical states."""
        if layout.agents is None or len(layout.agents) != len(self.members):
            raise ValueError(f"hops needs a ParallelEnv of {len(self.members)} agents")
        owners = np.repeat([path[0] for path in layout.paths], layout.sizes)
        ends = np.bincount(owners, minlength=len(self.members)).cumsum()
        observed = np.split(np.arange(len(owners)), ends[:-1])
        # An agent's flag of presence tells something only where agents come and go.
        flags = len(owners) + np.arange(len(observed))
        whole = [
            own if sample[:, flag].all() else np.r_[own, flag]
            for own, flag in zip(observed, flags, strict=True)
        ]
        if self.features is None:
            return _quadratic(layout, sample, [[whole[j] for j in near] for near in self.members])
        parts = whole if self.function is None else observed
        columns = [np.concatenate([parts[j] for j in near]) for near in self.members]
        if self.function is not None:
            size = max(_call(self.function, sample[:1, own]).shape[1] for own in columns)
            return AppliedMap(layout, columns, size, None, self.function)
        maps = [_fitted(self.features, layout, sample, own) for own in columns]
        size = max(mapping.n_features for mapping in maps)
        checks.fits_in_memory("the agents' critics", len(maps) * size**2, "use fewer features")
        return AppliedMap(layout, columns, size, maps)


def _call(function: Callable | None, seen: Floats) -> Floats:
    rows = checks.finite_array("features(observations)", [*map(still_given(function), seen)])
    return rows.reshape(len(seen), -1)


def _fitted(
    features: FeaturesLike, layout: Layout, sample: Floats, columns: Integers
) -> FeatureMap:
    ranges = layout.low[columns], layout.high[columns], layout.discrete[columns]
    part = Layout([[]], [len(columns)], *ranges, is_index=False)
    return fit_features(features, part, sample[:, columns])


def _quadratic(
    layout: Layout, sample: Floats, neighbourhoods: list[list[Integers]]
) -> QuadraticMap:
    inputs = [_inputs(layout, column, values) for column, values in enumerate(sample.T)]
    firsts = 2 + np.cumsum([0, *map(len, inputs)])
    # Agents often observe the same number, which one input then stands for.
    keys = [values.tobytes() if np.ptp(values) else k for k, values in enumerate(sample.T)]
    table = [row for rows in inputs for row in rows]
    sources = [-1, -1, *(column for column, _, scale in table)]
    is_flag = [False, False, *(scale == 0 for _, _, scale in table)]
    each = []
    for parts in neighbourhoods:
        distinct: dict[object, int] = {}
        for column in np.concatenate(parts).tolist():
            distinct.setdefault(keys[column], column)
        near = [k for c in distinct.values() for k in range(firsts[c], firsts[c + 1])]
        near, own = near[: _MOST_FEATURES - 1], set(parts[0].tolist())
        pairs = list(combinations_with_replacement(near, 2))
        pairs = [(a, b) for a, b in pairs if not (is_flag[a] and sources[a] == sources[b])]
        if 1 + len(near) + len(pairs) > _MOST_FEATURES:
            pairs = [(a, b) for a, b in pairs if sources[a] in own]
            pairs.sort(key=lambda pair: near.index(pair[1]))
        each.append([*product([_ONE, *near], [_ONE]), *pairs][:_MOST_FEATURES])
    factors = np.full((len(each), max(map(len, each)), 2), _ZERO)
    for rows, pairs in zip(factors, each, strict=True):
        rows[: len(pairs)] = pairs
    columns, centres, scales = np.reshape(table, (-1, 3)).T
    return QuadraticMap(layout, columns.astype(np.int64), centres, scales, factors)


def _inputs(layout: Layout, column: int, values: Floats) -> list[tuple[int, float, float]]:
    """(column, centre, scale) of each input that one number of the code gives."""
    low, high = layout.low[column], layout.high[column]
    if layout.discrete[column] and high - low < _MOST_FEATURES:
        return [(column, category, 0.0) for category in np.arange(low + 1, high + 1)]
    return [(column, float(np.median(values)), float(values.std()) or 1.0)]
