"""Other people's envs, and their returns by plain loops that use nothing of this library."""

import gymnasium as gym
import numpy as np
import pettingzoo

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


def pendulum_returns(model, gamma, episodes, steps=200):
    """Discounted returns by SB3's own `predict`."""
    envs, normalise = gym.make_vec("Pendulum-v1", episodes), model.get_env().normalize_obs
    observations, _ = envs.reset(seed=1)
    returns = np.zeros(episodes)
    for step in range(steps):
        observations, rewards, *_ = envs.step(model.predict(normalise(observations))[0])
        returns += gamma**step * rewards
    return returns
