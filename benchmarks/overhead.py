"""`evaluate` beside a bare loop over the same env, and beside SB3's `evaluate_policy`."""

import time
import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import pettingzoo
from plain_loops import lean, simple_spread
from report import spread, table
from threadpoolctl import threadpool_limits

from dgtd_learners import evaluate

CLASSIC = {
    "CartPole-v1": lean,
    "MountainCar-v0": lambda seen: 2 * int(seen[1] >= 0),
    "Pendulum-v1": lambda seen: np.clip(-2 * seen[1:2] - seen[2:] / 2, -2, 2),
}


def gym_loop(env, policy, steps):
    observation, _ = env.reset(seed=0)
    for _ in range(steps):
        observation, _, terminated, truncated, _ = env.step(policy(observation))
        if terminated or truncated:
            observation, _ = env.reset()


def parallel_loop(env, policy, steps):
    observations, _ = env.reset(seed=0)
    for _ in range(steps):
        observations, *_ = env.step({agent: policy(observations[agent]) for agent in env.agents})
        if not env.agents:
            observations, _ = env.reset()


def rows():
    rng = np.random.default_rng(0)
    built_in = (
        pettingzoo.make("parallel", f"dgtd/{name}-v0") for name in ("StockTrading", "Garnet")
    )
    cases = [
        *((env.metadata["name"], env, lambda _: 0, 100_000) for env in built_in),
        ("FrozenLake", gym.make("FrozenLake-v1"), lambda _: int(rng.integers(4)), 100_000),
        ("simple_spread", simple_spread(), lambda _: int(rng.integers(5)), 10_000),
        *(
            (name.split("-")[0], gym.make(name), policy, steps)
            for name, policy in CLASSIC.items()
            for steps in (100_000, 10_000)
        ),
    ]
    for name, env, policy, steps in cases:
        loop = gym_loop if isinstance(env, gym.Env) else parallel_loop
        given = None if hasattr(env, "mdp") else policy
        pair = (
            partial(loop, env, policy, steps),
            partial(evaluate, env, given, gamma=0.99, steps=steps),
        )
        bare, ours = np.array([[cpu_seconds(each) for each in pair] for _ in range(6)])[1:].T
        yield name, f"{steps:,}", spread(bare), spread(ours), spread(ours / bare)


def cpu_seconds(function):
    began = time.process_time()
    function()
    return time.process_time() - began


def network_rows(steps=96_000, repeats=5):
    """Pendulum's episodes take 200 steps, so both sides take the same steps."""
    import stable_baselines3 as sb3
    import torch
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.evaluation import evaluate_policy

    torch.set_num_threads(1)  # idle threads spin, which would count as CPU time
    for algorithm in (sb3.PPO, sb3.SAC):
        model = algorithm("MlpPolicy", "Pendulum-v1", seed=0)

        def theirs(steps=steps, model=model):
            copies = make_vec_env("Pendulum-v1", 16, seed=0)
            evaluate_policy(model, copies, steps // 200, deterministic=False)

        def ours(steps=steps, model=model):
            evaluate("Pendulum-v1", model, gamma=0.99, steps=steps)

        ours(4000)  # compile
        rival, own = np.array([[cpu_seconds(theirs), cpu_seconds(ours)] for _ in range(repeats)]).T
        yield algorithm.__name__, f"{steps:,}", spread(rival), spread(own), spread(own / rival)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        table("Overhead", ("env", "steps", "bare loop, CPU s", "evaluate, CPU s", "ratio"), rows())
    header = ("model", "steps", "evaluate_policy, CPU s", "evaluate, CPU s", "ratio")
    with threadpool_limits(1):  # afresh, for the libraries that have been loaded since
        table("Networks on Pendulum", header, network_rows())
