"""The one way from the `features` argument to a map."""

import numpy as np
import pandas as pd
import pytest
from gymnasium import spaces

from dgtd_learners import read_log
from dgtd_learners.features.choose import choose_for_env, fit_features
from dgtd_learners.features.layout import Layout
from dgtd_learners.features.maps import FeatureMap

PLANE = Layout.of(spaces.Box(-1, 1, (2,)))
STATES = np.random.default_rng(0).uniform(-1, 1, (50, 2))


@pytest.mark.parametrize("features", [None, "rbf", "tiles", lambda state: [1, *state]])
def test_every_kind_is_fitted_and_restored_through_one_interface(features):
    chosen = choose_for_env(features, PLANE, 50)
    assert chosen.pilot_steps(50) == 50
    assert chosen.reads_pilot is not callable(features)
    mapping = fit_features(chosen, PLANE, np.array([*map(chosen.encoder(PLANE), STATES)]))
    restored = FeatureMap.from_content(mapping.to_content(), chosen.function)
    assert restored(STATES[0]).shape == (mapping.n_features,)
    np.testing.assert_array_equal(restored(STATES[0]), mapping(STATES[0]))


@pytest.mark.parametrize("features", [None, "fourier", lambda state: [1, state]])
def test_integer_states_need_no_pilot(features):
    layout = Layout.of(spaces.Discrete(5))
    chosen = choose_for_env(features, layout, 1000)
    assert chosen.pilot_steps(1000) == 0
    assert fit_features(chosen, layout) is chosen


def test_a_function_of_many_integers_becomes_a_table_only_on_request():
    layout = Layout.of(spaces.Discrete(10_001))
    assert choose_for_env(lambda state: [state], layout, 9).kind == "function"
    assert choose_for_env(lambda state: [state], layout, 9, tabulate=True).kind == "table"


@pytest.mark.parametrize("features", ["tabular", "rbf", "tiles", "fourier", np.eye(6)[:, :4]])
def test_a_map_has_as_many_features_as_it_computes(features):
    layout = Layout.of(spaces.Discrete(6))
    mapping = fit_features(features, layout)
    assert mapping(3).shape == (mapping.n_features,)
    assert mapping.transform(np.empty((0, 1))).shape == (0, mapping.n_features)


def test_a_function_is_given_again_to_a_map_within_a_map():
    table = pd.DataFrame({"level": [0.5, 1.5, 2.5], "saving": [1.0, 0.0, 1.0]})

    def line(row):
        return [1, row["level"]]

    content = read_log(table, state="level", reward="saving").features(line).to_content()
    np.testing.assert_array_equal(FeatureMap.from_content(content, line)([2.0]), [1, 2])
    with pytest.raises(ValueError, match="pass it again"):
        FeatureMap.from_content(content)([2.0])
