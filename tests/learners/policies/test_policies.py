"""The policy that runs is the one given: masks, memory, torch and joint functions."""

import copy
import threading

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from helpers import Relay, short_run, task
from hypothesis import given, settings
from hypothesis import strategies as st
from stable_baselines3.common.vec_env import DummyVecEnv
from stand_ins import Drift, Echo, constant, rewards
from torch import distributions, nn

from dgtd_learners import JointPolicy, TorchPolicy, collect, evaluate, exact
from dgtd_learners.policies.masks import allows, checked_mask
from dgtd_wrappers import SeatEnv, TeamEnv

MASK = np.array([1, 1, 0], np.int8)
CHANCES = [0.1, 0.3, 0.6]  # a quarter and three quarters, once masked


class Asked(gym.Wrapper):
    def action_masks(self):
        return MASK.astype(bool)


def told():
    return Echo(mask=MASK)


def asked():
    return gym.Wrapper(Asked(Echo()))


def head(bias):
    layer = nn.Linear(4, len(bias))
    layer.weight.data.zero_()
    layer.bias.data = torch.tensor(bias, dtype=torch.float32)
    return layer


PLACES = {
    "info": told,
    "method": asked,
    "dict of infos": lambda: SyncVectorEnv([told] * 2),
    "list of infos": lambda: gym.wrappers.vector.DictInfoToList(SyncVectorEnv([told] * 2)),
    "vector's method": lambda: SyncVectorEnv([asked] * 2),
    "other process": lambda: gym.vector.AsyncVectorEnv([asked]),
    "sb3 info": lambda: DummyVecEnv([told] * 2),
    "sb3 method": lambda: DummyVecEnv([asked] * 2),
}


@pytest.mark.parametrize("place", PLACES)
def test_masks_are_found(place):
    env = PLACES[place]()
    assert set(rewards(env, "random").ravel()) == {0, 1}
    env.close()


@pytest.mark.parametrize(
    "policy",
    [
        np.tile(CHANCES, (4, 1)),
        lambda _: CHANCES,
        lambda _: torch.tensor([CHANCES], requires_grad=True),
        lambda _: distributions.Categorical(torch.tensor(CHANCES)),
        TorchPolicy(head(np.log(CHANCES)), "logits"),
        TorchPolicy(head(CHANCES), "probabilities"),
        JointPolicy(lambda seen: dict.fromkeys(seen, CHANCES)),
    ],
)
def test_masks_hold_for_every_policy_and_its_ratios(policy):
    data = collect(told(), policy, behavior="random", steps=30)
    assert set(data.rewards.ravel()) == {0, 1}
    np.testing.assert_allclose(data.ratios, 0.5 + data.rewards[:, 0], rtol=1e-6)
    assert (rewards(told(), policy, 6, deterministic=True) == 1).all()
    with pytest.raises(ValueError, match="must have 3 flags"):
        rewards(Echo(mask=np.ones(4)), policy)


PAIR = (np.int8([0, 1]), np.int8([1, 0, 0]))
# space, mask, the one legal action, a forbidden one
MASKED = [
    (spaces.Discrete(2, start=4), PAIR[0], 5, 4),
    (spaces.MultiDiscrete([2, 3]), PAIR, [1, 0], [1, 1]),
    (spaces.MultiDiscrete([2, 3]), np.concatenate(PAIR), [1, 0], [0, 0]),
    (spaces.MultiBinary(2), np.int8([1, 0]), [1, 0], [1, 1]),
    (spaces.MultiBinary(2), [False, True, True, False], [1, 0], [0, 0]),
    (spaces.Tuple([spaces.Discrete(2), spaces.Discrete(3)]), PAIR, (1, 0), (1, 2)),
    (spaces.Dict(a=spaces.Discrete(2)), {"a": PAIR[0]}, {"a": 1}, {"a": 0}),
]


@pytest.mark.parametrize(("space", "mask", "legal", "forbidden"), MASKED)
def test_masks_hold_for_every_space(space, mask, legal, forbidden):
    env = Echo(space, mask, pay=bool if isinstance(space, spaces.Dict) else np.sum)
    rewards(env, "random", 20)
    rewards(env, lambda _: legal, 3)
    assert all(np.array_equal(action, legal) for action in env.taken)
    with pytest.raises(ValueError, match="forbids"):
        rewards(env, lambda _: forbidden)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 2), min_size=1, max_size=4))
def test_a_mask_of_bits_means_what_gymnasium_samples(mask):
    space, mask = spaces.MultiBinary(len(mask), seed=0), np.int8(mask)
    every = np.array(list(np.ndindex(*[2] * len(mask))))
    allowed = {tuple(bits) for bits in every if allows(checked_mask(mask, space), space, bits)}
    assert allowed == {tuple(space.sample(mask)) for _ in range(200)}


class OnlySouth(gym.Wrapper):
    def reset(self, **arguments):
        return self.env.reset(**arguments)[0], self.step(0)[-1]

    def step(self, action):
        assert action == 0
        return *self.env.step(0)[:-1], {"action_mask": np.eye(self.action_space.n, dtype=bool)[0]}


def taxi():
    return gym.make(next(name for name in gym.registry if name.startswith("Taxi")))


def test_only_taxis_own_mask_is_advice():
    for env in (taxi(), gym.wrappers.TransformReward(taxi(), float)):
        assert -10 in rewards(env, "random")  # for a pick-up that its mask advises against
    assert (rewards(OnlySouth(taxi()), "random") == -1).all()
    assert not rewards(OnlySouth(gym.make("FrozenLake-v1", is_slippery=False)), "random").any()


def test_masks_in_a_minari_dataset_set_the_ratios(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    import minari
    from minari.data_collector import EpisodeBuffer

    episode = EpisodeBuffer(
        observations=[0, 1, 2],
        actions=[1, 1],
        rewards=[1.0, 1.0],
        terminations=[False, True],
        truncations=[False, False],
        infos={"action_mask": np.int8([MASK, [1, 1, 1], MASK])},
    )
    own = {"observation_space": spaces.Discrete(3), "action_space": spaces.Discrete(3)}
    with pytest.warns(UserWarning, match="None"):
        log = minari.create_dataset_from_buffers("masked-v0", [episode], **own)
    data = collect(log, lambda _: CHANCES, behavior="random", steps=2)
    np.testing.assert_allclose(data.ratios, [0.75 * 2, 0.3 * 3])


class Counter:
    """Takes action 0, 1, 2, ... in each episode."""

    count = None

    def reset(self):
        self.count = -1

    def __call__(self, observation):
        self.count += 1
        return self.count


@pytest.mark.parametrize(
    "make",
    [
        Echo,
        lambda: [Echo(), Echo()],
        lambda: DummyVecEnv([Echo] * 2),
        *(
            lambda mode=mode: SyncVectorEnv([Echo] * 2, autoreset_mode=mode)
            for mode in AutoresetMode
        ),
        lambda: task("Garnet", n_actions=3, max_cycles=3),
    ],
)
def test_each_agent_and_copy_has_a_memory_that_starts_afresh(make):
    def by_the_clock():
        time = iter(range(10**6))
        return lambda _: next(time) % 3

    env = make()
    if hasattr(env, "possible_agents"):
        expected = rewards(make(), {agent: by_the_clock() for agent in env.possible_agents}, 12)
    else:
        expected = np.tile([0, 1, 2], (2 if isinstance(env, list) else 1, 4)).T
    np.testing.assert_array_equal(rewards(env, Counter(), 12), expected)


def test_each_member_of_a_team_view_has_a_memory_that_starts_afresh():
    def view():
        return TeamEnv(task("Garnet", n_actions=3, max_cycles=3))

    agents, time = view().parallel_env.possible_agents, iter(range(12))
    expected = rewards(view(), lambda _: [next(time) % 3] * len(agents), 12)
    np.testing.assert_array_equal(rewards(view(), dict.fromkeys(agents, Counter()), 12), expected)


def test_a_memory_keeps_its_observations_though_the_env_reuses_the_buffer():
    class Difference:
        def reset(self):
            self.last = np.zeros(1)

        def __call__(self, observation):
            change, self.last = observation - self.last, observation
            return change

    buffer = np.zeros(1)

    def overwrite(time):
        buffer[:] = time
        return buffer

    env = gym.wrappers.TransformObservation(Echo(spaces.Box(0, 9)), overwrite, spaces.Box(0, 9))
    assert rewards(env, Difference(), 6).ravel().tolist() == [0, 1, 1] * 2


def test_a_memory_that_cannot_be_copied_or_solved_is_refused():
    locked = Counter()
    locked.lock = threading.Lock()
    with pytest.raises(TypeError, match="cannot be copied"):
        rewards(SyncVectorEnv([Echo] * 2), locked)
    with pytest.raises(ValueError, match="has a memory"):
        exact("FrozenLake-v1", Counter(), gamma=0.9)


@short_run
def test_a_method_whose_object_has_a_memory_is_doubted():
    counter = Counter()
    counter.reset()
    result = evaluate(Echo(spaces.Discrete(999)), counter.__call__, gamma=0.5, steps=90)
    assert any("reset() was never called" in warning for warning in result.warnings)


def test_a_network_runs_in_eval_mode_and_is_left_as_it_was():
    torch.manual_seed(0)
    network = nn.Sequential(nn.BatchNorm1d(2), nn.Dropout(), nn.Linear(2, 1), nn.Identity())
    network[3].eval()
    env, before, luck = Drift(), copy.deepcopy(network), torch.get_rng_state()
    rewards(env, TorchPolicy(network, "actions"), 8)
    assert [part.training for part in network] == [True, True, True, False]
    assert torch.equal(network[0].running_mean, before[0].running_mean)
    assert torch.equal(torch.get_rng_state(), luck)
    expected = before.eval()(torch.tensor(np.array(env.seen))).detach().clip(-5, 5)
    np.testing.assert_allclose(env.taken, expected, rtol=1e-5)


def test_a_network_gets_a_discrete_observation_in_the_form_that_it_takes():
    torch.manual_seed(0)
    table, layer = nn.Embedding(16, 4), nn.Linear(16, 4, bias=False).double()
    layer.weight.data = table.weight.data.T.double()
    scores = table.weight.detach().double()
    tables = {"logits": scores.softmax(1).numpy(), "q-values": np.eye(4)[scores.argmax(1)]}
    for output, network in zip(tables, (table, layer), strict=True):
        found, right = (
            exact("FrozenLake-v1", policy, gamma=0.9).values
            for policy in (TorchPolicy(network, output), tables[output])
        )
        np.testing.assert_allclose(found, right)


def test_q_values_are_greedy_among_the_legal_actions():
    assert (rewards(told(), TorchPolicy(head([-9.0, -5.0, 3.0]), "q-values"), 6) == 1).all()


ONE, BOX = torch.ones(2), spaces.Box(-1, 1, (2,))
TANH = distributions.TanhTransform()


@pytest.mark.parametrize(
    ("space", "inner"),
    [
        (BOX, distributions.Independent(distributions.Normal(0.8 * ONE, ONE), 1)),
        (BOX, distributions.Beta(3 * ONE, 2 * ONE)),
        (BOX, distributions.TransformedDistribution(distributions.Normal(ONE, ONE), TANH)),
        (spaces.MultiBinary(2), distributions.Bernoulli(0.8 * ONE)),
        (spaces.MultiDiscrete([2, 2]), distributions.Categorical(torch.tensor([[1.0, 3.0]] * 2))),
    ],
)
def test_a_torch_distribution_is_sampled_from_our_seed(space, inner):
    luck = torch.get_rng_state()
    drawn = rewards(Echo(space), lambda _: inner, 600)
    assert torch.equal(torch.get_rng_state(), luck)
    np.testing.assert_array_equal(rewards(Echo(space), lambda _: inner, 9), drawn[:9])
    torch.manual_seed(0)
    direct = inner.sample((20_000,)).float().clip(-1, 1).sum(1).numpy().astype(float)
    assert drawn.mean() == pytest.approx(direct.mean(), abs=0.15 * direct.std())
    assert drawn.std() == pytest.approx(direct.std(), rel=0.15)


class Planner:
    def act(self, observation):
        return 0


@pytest.mark.parametrize(
    ("policy", "line"),
    [
        (nn.Linear(4, 3), r'TorchPolicy\(module, output="logits"\)'),
        (lambda _: torch.tensor([-1.0, 2.0, 0.5]), r"TorchPolicy\(network"),
        (TorchPolicy(nn.Linear(4, 5), "logits"), r"gives shape \(1, 5\)"),
        (TorchPolicy(lambda x: (x[:, :3], x[:, 3]), "logits"), r"TorchPolicy\(agent.actor"),
        (Planner(), r"lambda observation: policy.act\(observation\)"),
        (lambda _: (1, None), r"policy\(observation\)\[0\]"),
        (lambda _: {"agent_0": 1}, r"JointPolicy\(function\)"),
        (lambda observation, info: 0, "observation alone"),
        ([Planner().act], r"dict\(enumerate"),
        (Counter, r"Counter\(\)"),
        (JointPolicy(lambda _: {}), "no action for 'agent_0'"),
    ],
)
def test_an_unclear_policy_is_told_what_to_write(policy, line):
    with pytest.raises((TypeError, ValueError), match=line):
        rewards(Echo(), policy)


def test_a_joint_policy_is_called_once_a_step_with_those_who_act():
    calls = []

    def together(observations):
        calls.append(observations)
        return dict.fromkeys(observations, len(observations) - 1)

    data = collect(Relay(), JointPolicy(together), steps=3, features=constant)
    assert calls == [{"a": 0, "b": 0}, {"b": 1}, {"b": 2}]
    assert data.rewards.tolist() == [[2, 1], [0, 0], [0, 0]]
    seat = SeatEnv(Relay(), "a", JointPolicy(together))
    seat.reset()
    seat.step(0)
    assert calls[3:] == [{"a": 0, "b": 0}]


def test_a_joint_policy_has_an_exact_value():
    env, table = task("Garnet", n_states=4), np.eye(2)[[0, 1, 0, 1]]
    joint = JointPolicy(lambda seen: [sum(seen.values()) // len(seen) % 2] * len(seen))
    np.testing.assert_allclose(*(exact(env, each, gamma=0.9).values for each in (joint, table)))
