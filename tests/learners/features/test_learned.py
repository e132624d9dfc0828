import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from gymnasium import spaces
from helpers import Corridor
from hypothesis import given, settings
from hypothesis import strategies as st

from dgtd_learners import Evaluation, LearnedFeatures, evaluate
from dgtd_learners.features import choose
from dgtd_learners.features.layout import Layout
from dgtd_learners.features.maps import Pilot
from dgtd_learners.features.training import SuccessorNetwork, lambda_returns

PLANE = Layout.of(spaces.Box(-np.inf, np.inf, (2,)))
QUICK = LearnedFeatures(width=16, updates=20)
SCREEN = spaces.Dict(
    a=spaces.Discrete(4), b=spaces.Box(0, 255, (2, 9, 11), np.uint8), c=spaces.Box(0, 3)
)


def screen(position):
    image = np.random.default_rng(position).integers(256, size=(2, 9, 11), dtype=np.uint8)
    return {"a": position % 2, "b": image, "c": np.ones(1, np.float32)}


def spirals(count, seed):
    """(count, 21, 2) paths that turn and shrink, each by an angle that grows with its radius."""
    z = [np.random.default_rng(seed).normal(size=(count, 2)) @ [1, 1j]]
    for _ in range(20):
        z.append(0.85 * z[-1] * np.exp(0.5j * abs(z[-1])))
    return np.stack([np.real(z), np.imag(z)], axis=-1).swapaxes(0, 1)


def trained(features, progress=False):
    paths = spirals(200, 0)
    states, following = paths[:, :-1].reshape(-1, 2), paths[:, 1:].reshape(-1, 2)
    ended = np.arange(len(states)) % 20 == 19
    pilot = Pilot(states, following, np.zeros_like(ended), ended, 0.8, progress)
    return choose.fit_features(features, PLANE, states, pilot)


def test_training_suits_the_features_to_a_reward_that_it_never_saw():
    paths = spirals(600, 1)
    values = np.maximum(paths[..., 0], 0) @ 0.8 ** np.arange(21)

    def unexplained(updates):
        features = trained(LearnedFeatures(width=16, updates=updates)).transform(paths[:, 0])
        return np.var(features @ np.linalg.lstsq(features, values)[0] - values) / values.var()

    assert unexplained(600) < unexplained(1) / 3


def test_training_repeats_from_its_seed_and_leaves_torch_as_it_was(capsys):
    before = torch.get_rng_state(), torch.get_num_threads()
    with torch.no_grad():
        first = trained(QUICK)([1, 2])
    assert not capsys.readouterr().err
    np.testing.assert_array_equal(first, trained(QUICK)([1, 2]))
    assert not np.allclose(first, trained(replace(QUICK, seed=1))([1, 2]))
    assert torch.equal(before[0], torch.get_rng_state())
    assert before[1] == torch.get_num_threads()


def test_training_shows_progress(capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    trained(QUICK, progress=True)
    assert "Learning features" in capsys.readouterr().err


def test_a_convolutional_map_is_the_trained_network_and_needs_no_torch(tmp_path, monkeypatch):
    result = evaluate(Corridor(SCREEN, screen), "random", gamma=0.5, steps=600, features=QUICK)
    mapping = result.features
    codes = np.array([mapping.encode(screen(p)) for p in range(9)])
    assert np.array_equal(codes[0, 1 + mapping.pixels[0]], screen(0)["b"].transpose(1, 2, 0))
    network = SuccessorNetwork(
        mapping.convolutions, [*mapping.layers, [np.eye(16), np.zeros(16)]], mapping.pixels
    )
    hidden = network.predict(*network.split(mapping.inputs(codes)))
    np.testing.assert_allclose(mapping.transform(codes)[:, -16:], hidden, atol=1e-5)
    assert mapping.transform(codes[:0]).shape == (0, mapping(screen(0)).size)

    result.save(tmp_path / "result.npz")
    monkeypatch.setitem(sys.modules, "torch", None)
    loaded = Evaluation.load(tmp_path / "result.npz")
    np.testing.assert_allclose([loaded.value(screen(p))[0] for p in range(3)], [1.75, 1.5, 1], 1e-5)
    with pytest.raises(ImportError, match=r"dgtd\[torch\]"):
        evaluate(Corridor(), "random", gamma=0.5, features="learned")


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from("..tc"), min_size=1, max_size=12), st.floats(0, 1))
def test_targets_follow_the_recursion(endings, lam):
    signals, guesses = np.random.default_rng(0).normal(size=(2, len(endings), 2))
    kinds = np.array(endings)
    pilot = Pilot(None, None, kinds == "t", kinds != ".", 0.9, False)
    found, later = lambda_returns(signals, guesses, pilot, lam), guesses[-1]
    for t in reversed(range(len(endings))):
        tail = {".": (1 - lam) * guesses[t] + lam * later, "c": guesses[t], "t": 0}[endings[t]]
        later = signals[t] + 0.9 * tail
        np.testing.assert_allclose(found[t], later, atol=1e-12)


def test_the_pilot_of_a_long_run_on_images_is_bounded():
    atari = Layout.of(spaces.Box(0, 255, (210, 160, 3), np.uint8))
    chosen = choose.choose("learned", atari, 10**7)
    assert 8 * chosen.pilot_steps(10**7) * len(chosen.view(atari).low) <= 2**26


def test_states_in_no_order_are_refused():
    with pytest.raises(ValueError, match=r"in their order.*collect\("):
        choose.fit_features(QUICK, PLANE, np.zeros((5, 2)))


@pytest.mark.parametrize("name", ["width", "updates", "steps", "seed"])
def test_bad_arguments(name):
    with pytest.raises(ValueError, match=name):
        LearnedFeatures(**{name: -1})
