"""`evaluate` with default settings, on tasks whose answers are known or can be sampled."""

import warnings

import gymnasium as gym
import numpy as np
import pettingzoo
from report import percent, table

from dgtd_learners import EvaluationWarning, evaluate

TAXI = next(name for name in gym.registry if name.startswith("Taxi"))


def lean(observation):
    return int(observation[2] > 0)


def cartpole_returns(gamma, episodes):
    """Under `lean`, by a plain loop."""
    envs, alive, returns = gym.make_vec("CartPole-v1", episodes), np.ones(episodes), 0.0
    observations, _ = envs.reset(seed=0)
    while alive.any():
        observations, _, terminated, *_ = envs.step((observations[:, 2] > 0).astype(int))
        returns, alive = returns + alive, gamma * alive * ~terminated
    return returns


def simple_spread(**arguments):
    import mpe2  # noqa: F401

    return pettingzoo.make("parallel", "mpe/simple_spread-v4", **arguments)


def spread_returns(gamma, episodes, max_cycles, act=None):
    """The team's discounted return in each episode, by a plain loop. Random actions by default."""
    env, rng, returns = simple_spread(max_cycles=max_cycles), np.random.default_rng(1), []
    for episode in range(episodes):
        observations, _ = env.reset(seed=episode)
        total = 0.0
        for step in range(max_cycles):
            actions = {
                a: act(a, observations[a], rng) if act else rng.integers(5) for a in env.agents
            }
            observations, rewards, *_ = env.step(actions)
            total += gamma**step * np.mean(list(rewards.values()))
        returns.append(total)
    return np.array(returns)


def pendulum_model(steps):
    """PPO under VecNormalize."""
    import torch
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    torch.set_num_threads(1)
    env = VecNormalize(make_vec_env("Pendulum-v1", 4, seed=0), gamma=0.9)
    return PPO("MlpPolicy", env, gamma=0.9, n_steps=1024, learning_rate=1e-3, seed=0).learn(steps)


def pendulum_returns(model, gamma, episodes):
    """Discounted returns by SB3's own `predict`, over 200 steps."""
    envs, normalise = gym.make_vec("Pendulum-v1", episodes), model.get_env().normalize_obs
    observations, _ = envs.reset(seed=1)
    returns = np.zeros(episodes)
    for step in range(200):
        observations, rewards, *_ = envs.step(model.predict(normalise(observations))[0])
        returns += gamma**step * rewards
    return returns


def cases():
    """(name, env, policy, settings, the answer or a sample of it)."""
    walk = pettingzoo.make("parallel", "dgtd/RandomWalk-v0", left_reward=-1)
    yield "Boyan chain", "dgtd/BoyanChain-v0", None, {"gamma": 1}, -24
    yield "Random walk", "dgtd/RandomWalk-v0", None, {"gamma": 1}, 0.5
    off_policy = {"gamma": 1, "behavior": "random"}
    yield "Random walk, off policy", walk, np.tile([0.4, 0.6], (5, 1)), off_policy, 361 / 665
    yield (
        "FrozenLake, 10⁶ steps",
        "FrozenLake-v1",
        "random",
        {"gamma": 0.9, "steps": 10**6},
        0.0044773,
    )
    yield "CliffWalking", "CliffWalking-v1", "random", {"gamma": 0.9}, -150.8961
    yield "Taxi", TAXI, "random", {"gamma": 0.9}, -39.38597
    yield "CartPole", "CartPole-v1", lean, {"gamma": 0.99}, cartpole_returns(0.99, 400_000)
    # The value bootstraps through the time limit, so the sample must run well past it.
    yield "simple_spread", simple_spread(), "random", {"gamma": 0.9}, spread_returns(0.9, 1500, 70)
    model = pendulum_model(100_000)
    yield (
        "Pendulum, PPO",
        "Pendulum-v1",
        model,
        {"gamma": 0.95},
        pendulum_returns(model, 0.95, 5000),
    )


def rows():
    for name, env, policy, settings, answer in cases():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EvaluationWarning)
            result = evaluate(env, policy, **settings)
        mean, noise = np.mean(answer), 1.96 * np.std(answer) / np.sqrt(np.size(answer))
        known = f"{mean:.4g}" + f" ± {noise:.2g}" * bool(noise)
        estimate = f"{result.start_value[0]:.4g} ± {np.ptp(result.interval) / 2:.2g}"
        off = percent(np.abs(result.start_value / mean - 1).max())
        yield name, settings["gamma"], known, estimate, off, len(result.warnings)


if __name__ == "__main__":
    table(
        "Known answers",
        ("task", "γ", "answer", "estimate", "worst agent off by", "warnings"),
        rows(),
    )
