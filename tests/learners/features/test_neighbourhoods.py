"""Features that read only a neighbourhood."""

import networkx as nx
import numpy as np
import pytest
from gymnasium import spaces
from hypothesis import given, settings
from hypothesis import strategies as st

from dgtd_learners import RandomFourier, storage
from dgtd_learners.features.layout import Layout
from dgtd_learners.features.maps import FeatureMap
from dgtd_learners.features.neighbourhoods import Neighbourhoods

MIXED = spaces.Dict(x=spaces.Box(-np.inf, np.inf, (2,)), mode=spaces.Discrete(3, start=1))


def joined(space, n, steps, seed=0):
    """The layout of n agents, and codes of random observations."""
    layout, rng = Layout.of(spaces.Tuple([space] * n), range(n)), np.random.default_rng(seed)
    codes = rng.normal(size=(steps, len(layout.low)))
    low, high = layout.low[layout.discrete], layout.high[layout.discrete]
    codes[:, layout.discrete] = rng.integers(low, high + 1, (steps, len(low)))
    codes[:, -n:] = 1
    return layout, codes


def build(graph, hops, layout, codes, features=None):
    return Neighbourhoods(nx.to_scipy_sparse_array(graph), hops, features).build(layout, codes)


@settings(max_examples=20)
@given(st.integers(0, 99), st.integers(0, 2), st.sampled_from([None, RandomFourier(4), np.tanh]))
def test_an_agent_reads_its_neighbourhood_and_nothing_else(seed, hops, features):
    graph, changed = nx.random_labeled_tree(7, seed=seed), seed % 7
    (layout, codes), (_, fresh) = joined(MIXED, 7, 40), joined(MIXED, 7, 40, seed=1)
    other, own = codes.copy(), slice(3 * changed, 3 * changed + 3)
    other[:, own] = fresh[:, own]
    a, b = (build(graph, hops, layout, x, features).transform(x) for x in (codes, other))
    differ = np.flatnonzero((a != b).any(axis=(0, 2)))
    assert set(differ) == set(nx.ego_graph(graph, changed, hops))


def test_the_default_spans_the_quadratics_without_repeats():
    layout, codes = joined(spaces.Box(-np.inf, np.inf, (3,)), 5, 200)
    codes[:, 5:15:3] = codes[:, 1:11:3]  # as a vehicle sees the speed of the one ahead
    features = build(nx.path_graph(5), 1, layout, codes).transform(codes)[:, 2]
    near = codes[:, 3:12]
    value = 3 + ((near @ np.random.default_rng(0).normal(size=(9, 9)) + 1) * near).sum(axis=1)
    np.testing.assert_allclose(features @ np.linalg.lstsq(features, value)[0], value, atol=1e-9)
    assert features.shape[1] == np.linalg.matrix_rank(features) == 36


def test_small_discrete_pairs_are_tabular_and_crowds_are_bounded():
    layout, codes = joined(spaces.Discrete(4), 2, 300)
    features = build(nx.path_graph(2), 1, layout, codes).transform(codes)[:, 0]
    assert features.shape[1] == np.linalg.matrix_rank(features) == 16
    assert build(nx.complete_graph(30), 1, *joined(MIXED, 30, 50)).n_features == 160


@pytest.mark.parametrize("features", [None, "fourier"])
def test_a_map_is_saved_and_split_among_ranks(features, tmp_path):
    layout, codes = joined(MIXED, 5, 30)
    mapping = build(nx.path_graph(5), 1, layout, codes, features)
    storage.save(tmp_path / "map.npz", "map", mapping.to_content())
    loaded = FeatureMap.from_content(storage.load(tmp_path / "map.npz", "map"))
    whole = mapping.transform(codes)
    np.testing.assert_array_equal(loaded.of_agents(range(3, 5)).transform(codes), whole[:, 3:])
    state = {i: {"x": codes[0, 3 * i : 3 * i + 2], "mode": codes[0, 3 * i + 2]} for i in range(5)}
    np.testing.assert_allclose(loaded(state), whole[0], atol=1e-12)


def test_bad_arguments():
    with pytest.raises(ValueError, match="hops must be at least 0"):
        build(nx.path_graph(2), -1, *joined(MIXED, 2, 5))
    with pytest.raises(TypeError, match="with hops, features must be"):
        build(nx.path_graph(2), 1, *joined(MIXED, 2, 5), np.eye(3))


def test_a_function_must_be_given_again_to_a_saved_map():
    layout, codes = joined(MIXED, 3, 5)
    mapping = build(nx.path_graph(3), 1, layout, codes, np.tanh)
    loaded = FeatureMap.from_content(mapping.to_content(), np.tanh)
    np.testing.assert_array_equal(loaded.transform(codes), mapping.transform(codes))
    with pytest.raises(ValueError, match="pass it again"):
        FeatureMap.from_content(mapping.to_content()).transform(codes)
