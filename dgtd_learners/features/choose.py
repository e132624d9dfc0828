"""From the `features` argument to a feature map."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dgtd_envs import checks
from dgtd_learners.features.continuous import RBF, RandomFourier, TileCoding
from dgtd_learners.features.discrete import TableMap, Tabular
from dgtd_learners.features.layout import Layout
from dgtd_learners.features.maps import FeatureMap, Features, FunctionMap, Pilot

NAMED = {"tabular": Tabular, "rbf": RBF, "fourier": RandomFourier, "tiles": TileCoding}
_PILOT_STEPS = 2048
_MOST_TABULAR_COMBINATIONS = 2048
_MOST_TABULATED_STATES = 10_000
_STEPS_PER_FOURIER_FEATURE = 100


def choose(features: Any, layout: Layout, steps: int) -> Features | FeatureMap:
    """A map, or features that still need a sample of states to `build` one."""
    if isinstance(features, str):
        checks.one_of("features", features, NAMED)
        features = NAMED[features]()
    if isinstance(features, type) and issubclass(features, Features):
        features = features()
    if isinstance(features, FeatureMap):
        if len(features.layout.low) != len(layout.low):
            raise ValueError("features were fitted to states of another shape")
        return features
    if isinstance(features, np.ndarray | list | tuple) or sparse.issparse(features):
        return TableMap.checked(layout, features)
    if callable(features):
        return _from_function(features, layout)
    if features is not None and not isinstance(features, Features):
        raise TypeError(
            "features must be an (S, q) table, a function of the state, a built-in map such as "
            f"RBF() or one of {', '.join(NAMED)}; got {type(features).__name__}"
        )
    if layout.obstacle is not None:
        raise ValueError(
            f"{layout.obstacle}, which the built-in features do not suit; pass features=, a "
            "function from the state to a short vector, such as HiddenLayer(model)"
        )
    if features is not None:
        return features
    if layout.is_index or (layout.n_states or np.inf) <= _MOST_TABULAR_COMBINATIONS:
        return Tabular()
    return RandomFourier(int(np.clip(steps // _STEPS_PER_FOURIER_FEATURE, 16, 256)))


def encoder(chosen: Features | FeatureMap, layout: Layout) -> Callable[[Any], Any]:
    """The function that makes each state into its code, as an env is stepped."""
    if isinstance(chosen, FunctionMap):
        return chosen.encode
    return float if layout.is_index else layout.encode  # the same code, many times as fast


def pilot_steps(chosen: Features | FeatureMap, steps: int) -> int:
    """How many of a run's steps `fitted` needs to see; 0 for a map that is ready."""
    return min(steps, _PILOT_STEPS) if isinstance(chosen, Features | FunctionMap) else 0


def fitted(
    chosen: Features | FeatureMap,
    layout: Layout,
    sample: NDArray[np.float64],
    pilot: Pilot | None = None,
) -> FeatureMap:
    """What `choose` gave, made ready by (n, d) codes of typical states."""
    if isinstance(chosen, FunctionMap):
        return replace(chosen, size=sample.shape[1])
    return chosen.build(layout, sample) if isinstance(chosen, Features) else chosen


def every_code(layout: Layout) -> NDArray[np.float64]:
    """(S, 1): the codes of all states, where a state is one integer."""
    return np.arange(layout.low[0], layout.high[0] + 1)[:, None]


def for_index(features: Any, layout: Layout) -> FeatureMap:
    """The map for states that are integers, which needs no sample."""
    chosen = choose(features, layout, 0)
    if isinstance(chosen, FunctionMap):
        return _tabulate(chosen)
    return fitted(chosen, layout, every_code(layout))


def _from_function(function: Any, layout: Layout) -> FeatureMap:
    mapping = FunctionMap(layout, 0, function)
    small = layout.is_index and layout.categories[0] <= _MOST_TABULATED_STATES
    return _tabulate(mapping) if small else mapping


def _tabulate(mapping: FunctionMap) -> TableMap:
    states = every_code(mapping.layout)[:, 0].astype(np.int64)
    first = mapping.encode(states[0])
    checks.fits_in_memory("the feature table", len(states) * len(first), "use a sparse table")
    sized = FunctionMap(mapping.layout, len(first), mapping.function)
    return TableMap.checked(mapping.layout, [first, *map(sized.encode, states[1:])])
