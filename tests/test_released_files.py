"""Files that a release wrote open whole, and go on as they would have under that release."""

import json
import shutil

import numpy as np
import pytest
import released_files as released
from helpers import ROOT, short_run

from dgtd_learners import Evaluation, Training, Transitions, evaluate

FOLDER = ROOT / "tests" / "released" / "v1"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
pytestmark = short_run


def assert_holds(found, fields):
    found = json.loads(json.dumps(found))
    assert {name: found[name] for name in fields} == fields


@pytest.mark.parametrize("name", released.LEARNERS)
def test_a_learner_goes_on_to_the_same_weights(name):
    found = released.learner_goes_on(name, FOLDER / f"learner-{name}.npz")
    for moment, weights in EXPECTED[f"learner-{name}"].items():
        np.testing.assert_allclose(found[moment], weights, rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", released.CHECKPOINTS)
def test_a_checkpoint_goes_on_to_the_same_weights(name, tmp_path):
    path = shutil.copy(FOLDER / f"checkpoint-{name}.npz", tmp_path)
    for expected in EXPECTED[f"checkpoint-{name}"].values():
        result = released.run_to(name, expected["steps"], path)
        assert (result.resumed_at, result.steps) == (released.SAVED_AT, expected["steps"])
        # The agents agreed to 1e-7. Nearly dependent features magnify the rounding of the sums in
        # their weights, though not in their values.
        share = 1e-4 if name in ("cartpole", "fourier") else 1e-6
        size = np.abs(expected["weights"]).max()
        np.testing.assert_allclose(result.weights, expected["weights"], rtol=0, atol=share * size)
        np.testing.assert_allclose(result.projected_start_value, expected["start_value"], 1e-6)
        if expected["steps"] == released.SAVED_AT and expected["monte_carlo"] is not None:
            assert result.monte_carlo == pytest.approx(expected["monte_carlo"], rel=1e-3)


def test_a_checkpoint_of_the_command_goes_on(tmp_path):
    path = shutil.copy(FOLDER / "checkpoint-command.npz", tmp_path)
    result = released.command_to(released.GOES_ON_TO, path)
    assert result["resumed_at"] == released.SAVED_AT
    np.testing.assert_allclose(result["weights"], EXPECTED["checkpoint-command"]["weights"], 1e-6)


@pytest.mark.parametrize("name", released.EVALUATIONS)
def test_an_evaluation_opens_whole(name, tmp_path):
    _, features, state = released.EVALUATIONS[name]
    expected = EXPECTED[f"evaluation-{name}"]
    result = Evaluation.load(FOLDER / f"evaluation-{name}.npz", features)
    assert_holds(result.to_dict(), expected["fields"])
    assert {key: list(rows.shape) for key, rows in result.history.items()} == expected["history"]
    np.testing.assert_allclose(result.value(state), expected["value"], 1e-9)
    result.save(tmp_path / "again.npz")
    assert Evaluation.load(tmp_path / "again.npz").to_dict() == result.to_dict()


@pytest.mark.parametrize("name", released.TRANSITIONS)
def test_transitions_open_whole(name):
    result = evaluate(Transitions.load(FOLDER / f"transitions-{name}.npz"), gamma=0.5)
    np.testing.assert_allclose(result.value(3), EXPECTED[f"transitions-{name}"], 1e-6)


@pytest.mark.parametrize("name", released.TRAININGS)
def test_a_training_opens_whole(name):
    training = Training.load(FOLDER / f"training-{name}.npz")
    expected = EXPECTED[f"training-{name}"]
    assert_holds(training.to_dict(), expected["fields"])
    action = released.first_action(training, released.TRAININGS[name][1])
    np.testing.assert_allclose(action, expected["action"], 1e-6)
