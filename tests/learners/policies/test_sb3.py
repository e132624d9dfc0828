"""Stable-Baselines3 models as policies."""

import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3 as sb3
import torch
from helpers import short_run
from plain_loops import pendulum_model, pendulum_returns

from dgtd_learners import HiddenLayer, SB3Policy, collect, evaluate, exact

MODELS = [
    ("PPO", "CartPole-v1"),
    ("A2C", "Pendulum-v1"),
    ("DQN", "CartPole-v1"),
    ("SAC", "Pendulum-v1"),
    ("TD3", "Pendulum-v1"),
]


def untrained(name, env, seed=0):
    small = {} if name in ("PPO", "A2C") else {"buffer_size": 10}
    return getattr(sb3, name)("MlpPolicy", env, seed=seed, policy_kwargs={"net_arch": [8]}, **small)


@short_run
@pytest.mark.parametrize(("name", "env"), MODELS)
def test_actions_are_those_of_predict(name, env, tmp_path):
    model, rng = untrained(name, env), np.random.default_rng(0)
    model.exploration_rate = 0.4 if name == "DQN" else None
    if name != "DQN":
        del model.exploration_rate
    model.save(tmp_path / "model")
    observation, _ = gym.make(env).reset(seed=0)
    before = np.random.get_state()[1].tobytes(), torch.get_rng_state()  # noqa: NPY002
    ours = SB3Policy(tmp_path / "model.zip").distribution(observation)
    live, saved = (
        evaluate(env, policy, gamma=0.9, steps=200) for policy in (model, tmp_path / "model")
    )
    assert np.random.get_state()[1].tobytes() == before[0]  # noqa: NPY002
    assert torch.equal(torch.get_rng_state(), before[1])
    np.testing.assert_array_equal(live.weights, saved.weights)
    np.testing.assert_allclose(
        ours.mode(), model.predict(observation, deterministic=True)[0], atol=1e-6
    )
    draws = [[ours.sample(rng), model.predict(observation)[0]] for _ in range(1500)]
    for statistic in (np.mean, np.std):
        np.testing.assert_allclose(*statistic(draws, axis=0), atol=0.1)
    features = HiddenLayer(model)(observation)
    assert features.shape == (9,)
    assert features[:8].any()


def test_ratios_of_clipped_gaussians_reweight_the_reward():
    target, behavior = untrained("PPO", "Pendulum-v1"), untrained("PPO", "Pendulum-v1")
    with torch.no_grad():
        target.policy.action_net.bias += 1.5
        behavior.policy.log_std += 0.7

    class Effort(gym.Wrapper):
        def step(self, action):
            observation, _, *rest = self.env.step(action)
            return observation, float(action[0]), *rest

    data = collect(Effort(gym.make("Pendulum-v1")), target, behavior=behavior, steps=5000)
    direct = np.clip(1.5 + np.random.default_rng(0).normal(size=10**5), -2, 2).mean()
    assert data.ratios.mean() == pytest.approx(1, abs=0.06)
    assert np.mean(data.ratios * data.rewards[:, 0]) == pytest.approx(direct, rel=0.08)


def test_one_model_each():
    seat = gym.make("dgtd/Garnet-v0", agent=0)
    models = {"agent_0": untrained("PPO", seat), "agent_1": untrained("DQN", seat)}
    greedy = np.eye(2)[[models["agent_1"].predict(s, deterministic=True)[0] for s in range(20)]]
    with torch.no_grad():
        chances = models["agent_0"].policy.get_distribution(torch.arange(20)).distribution.probs
    truth = exact("dgtd/Garnet-v0", {"agent_0": chances.numpy(), "agent_1": greedy}, gamma=0.9)
    assert truth.error(evaluate("dgtd/Garnet-v0", models, gamma=0.9).weights) < 0.005


def test_pendulum_with_vecnormalize(tmp_path):
    model = pendulum_model(0)
    model.n_epochs = 1
    model.learn(1)  # one rollout, for the statistics
    model.policy.action_net.weight.data *= 100  # or the actions would hardly depend on the input
    model.save(tmp_path / "model.zip")
    normalizer = model.get_env()
    normalizer.save(tmp_path / "statistics.pkl")
    # 66 steps leave out a thousandth of the return.
    count, sampled = normalizer.obs_rms.count, pendulum_returns(model, 0.9, 1500, 66).mean()
    saved = SB3Policy(tmp_path / "model.zip", tmp_path / "statistics.pkl")
    for env, policy in (("Pendulum-v1", saved), (normalizer, model)):
        result = evaluate(env, policy, gamma=0.9, steps=20_000)
        assert result.start_value[0] == pytest.approx(sampled, rel=0.05)
    assert (normalizer.obs_rms.count, normalizer.training, normalizer.norm_reward) == (
        count,
        True,
        True,
    )
    observation = np.float32([0.6, 0.8, 5.0])
    expected = model.predict(normalizer.normalize_obs(observation), deterministic=True)[0]
    np.testing.assert_allclose(saved.distribution(observation).mode(), expected, atol=1e-6)


def test_wrong_models_are_refused(tmp_path):
    with pytest.raises(ValueError, match="the model maps"):
        evaluate("Pendulum-v1", untrained("PPO", "CartPole-v1"), gamma=0.9)
    (tmp_path / "other.zip").write_text("text")
    with pytest.raises(ValueError, match="not a model saved by Stable-Baselines3"):
        evaluate("Pendulum-v1", tmp_path / "other.zip", gamma=0.9)
