"""The forms in which people's networks give their outputs."""

import numpy as np
import pytest
import torch
from gymnasium import spaces
from torch import nn

from dgtd_learners import TorchPolicy, collect
from dgtd_learners.fingerprint import fingerprint
from dgtd_learners.policies.base import Seat

SEATS = {
    (copy, "a"): Seat("policy", "a", spaces.Box(-9, 9, (2,)), spaces.Discrete(2), copy=copy)
    for copy in range(2)
}
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit")


def constant(*logits):
    layer = nn.Linear(2, 2)
    layer.weight.data.zero_()
    layer.bias.data = torch.tensor(logits)
    return layer


def chances_of_one(actor, seats=tuple(SEATS)):
    """By 2,000 draws from each seat's distribution."""
    rng, seen = np.random.default_rng(0), [np.ones(2, "f")] * len(seats)
    found = actor.act(list(seats), seen, [None] * len(seats))
    return [np.mean([each.sample(rng) for _ in range(2000)]) for each in found]


@pytest.mark.parametrize(
    ("output", "chance"),
    [("q-values", 1.0), ("probabilities", 0.8), ("logits", 1 / (1 + np.exp(-0.6)))],
)
@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("form", [np.asarray, np.ndarray.tolist, lambda scores: [scores]])
def test_a_numpy_result_means_what_output_says(output, chance, batched, form):
    def session(batch):
        return form(np.tile(np.float32([0.2, 0.8]), (len(batch) if batched else 1, 1)))

    actor = TorchPolicy(session, output).actor_for(SEATS, set())
    np.testing.assert_allclose(chances_of_one(actor), chance, atol=0.035)


def test_torchscript_runs_in_eval_mode_frozen_or_not():
    def scripted(best):
        return torch.jit.script(nn.Sequential(constant(0.0, best), nn.Dropout(1.0)))

    training, frozen = scripted(1.0), [torch.jit.freeze(scripted(x).eval()) for x in (1.0, 2.0)]
    for module in (training, *frozen):
        assert chances_of_one(TorchPolicy(module, "q-values").actor_for(SEATS, set())) == [1, 1]
    assert training(torch.ones(1, 2)).tolist() == [[0, 0]]  # it is back in training mode
    assert len({fingerprint(TorchPolicy(each, "logits").parameters()) for each in frozen}) == 2


class Stateful(nn.Module):
    """If it remembers, it takes action 0 at its first step, and then 1."""

    def __init__(self, remembers):
        super().__init__()
        self.remembers, self.sizes = remembers, []

    def forward(self, batch, state=None):
        self.sizes.append(len(batch))
        scores = torch.tensor([[1.0, 0.0] if state is None else [0.0, 1.0]]).repeat(len(batch), 1)
        return scores, {"hidden": scores} if self.remembers else None


def test_a_network_whose_state_is_none_acts_in_batches():
    module = Stateful(remembers=False)
    assert chances_of_one(TorchPolicy(module, "q-values").actor_for(SEATS, set())) == [0, 0]
    assert module.sizes[-1] == 2


def test_each_seat_gets_its_own_state_back_until_its_episode_ends():
    first, _ = SEATS
    actor = TorchPolicy(Stateful(remembers=True), "q-values").actor_for(SEATS, set())
    assert actor.resets
    assert chances_of_one(actor, [first]) == [0]
    assert chances_of_one(actor) == [1, 0]
    actor.reset(first)
    assert chances_of_one(actor) == [0, 1]


def test_logits_beside_a_value_are_refused():
    policy = TorchPolicy(lambda batch: (batch, batch.sum(1)), "logits")
    with pytest.raises(TypeError, match="gives 2 things"):
        policy.actor_for(SEATS, set())


@pytest.mark.parametrize(
    "pair",
    [(1, 0.0), (0, -0.7), (np.int64(0), np.float32(1)), (torch.tensor([1]), torch.tensor([0.0]))],
)
def test_an_action_and_its_score_are_not_probabilities(pair):
    with pytest.raises(ValueError, match="gave the pair"):
        collect("CartPole-v1", lambda _: pair, steps=5)


@pytest.mark.parametrize("pair", [(0, 1.0), (0, 1), (0.0, 1.0)])
def test_probabilities_may_still_be_a_tuple(pair):
    runs = [collect("CartPole-v1", policy, steps=8) for policy in (lambda _: pair, lambda _: 1)]
    np.testing.assert_array_equal(runs[0].features, runs[1].features)
