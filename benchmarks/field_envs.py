"""Twelve envs that other people wrote, each with a policy. No dgtd code runs here.

The value is the mean over the agents of the discounted return. Time limits are raised until the
discount left at them is below 0.0001, with two exceptions. lbforaging reports its 50th step as a
termination, so that is part of the task. MiniGrid's reward is defined by its limit of 100 steps,
so the return ends there, on both sides.
"""

import contextlib
import importlib
import io
import os
from collections.abc import Callable
from pathlib import Path
from typing import ClassVar, NamedTuple

import gymnasium as gym
import numpy as np
import pettingzoo

CACHE = Path(os.environ.get("DGTD_FIELD_CACHE", Path(__file__).parents[1] / "build" / "field"))


class Buildings(pettingzoo.ParallelEnv):
    """CityLearn from a random midnight of its year, with a reward for each building."""

    metadata: ClassVar = {"name": "CityLearn"}

    def __init__(self, dataset, buildings, hours):
        with contextlib.redirect_stderr(io.StringIO()):  # old gym prints a notice
            from citylearn.citylearn import CityLearnEnv

        self.city = CityLearnEnv(dataset, buildings=list(range(buildings)), central_agent=False)
        self.hours, self.rng = hours, np.random.default_rng(0)
        self.possible_agents = [building.name for building in self.city.buildings]
        self.columns = self.city.observation_names[0]
        self.seen = gym.spaces.Box(-np.inf, np.inf, (len(self.columns),), np.float64)
        self.charge = gym.spaces.Box(-0.75, 0.75, (1,))

    def observation_space(self, agent):
        return self.seen

    def action_space(self, agent):
        return self.charge

    def by_agent(self, values):
        return dict(zip(self.possible_agents, values, strict=True))

    def reset(self, seed=None, options=None):
        self.rng = self.rng if seed is None else np.random.default_rng(seed)
        first = 24 * int(self.rng.integers((8760 - self.hours) // 24))
        self.city.episode_time_steps = [(first, first + self.hours)]
        self.agents = list(self.possible_agents)
        return self.by_agent(np.array(self.city.reset(), float)), {a: {} for a in self.agents}

    def step(self, actions):
        agents = self.agents
        seen, rewards, over, _ = self.city.step([list(actions[agent]) for agent in agents])
        self.agents = [] if over else agents
        return (
            self.by_agent(np.array(seen, float)),
            self.by_agent(map(float, rewards)),
            dict.fromkeys(agents, False),
            dict.fromkeys(agents, bool(over)),
            {agent: {} for agent in agents},
        )


def parallel(module, **arguments):
    return importlib.import_module(module).parallel_env(**arguments)


def pixels(id):
    from minigrid.wrappers import RGBImgPartialObsWrapper

    return RGBImgPartialObsWrapper(gym.make(id))


# Each of these takes the env, and gives a function from an observation to an action or to (A,)
# probabilities.


def random(env):
    return "random"


def store_by_day(env):
    hour = env.columns.index("hour")
    return lambda seen: np.array([0.1 if 9 <= seen[hour] <= 16 else -0.08], np.float32)


def nearest_landmark(env):
    """Head for the nearest landmark, braking on the way, and act at random one time in five."""

    def chances(seen):
        offsets = seen[4:10].reshape(3, 2)
        x, y = offsets[(offsets**2).sum(axis=1).argmin()] - 0.3 * seen[:2]
        result = np.full(5, 0.04)
        result[1 + (x > 0) if abs(x) > abs(y) else 3 + (y > 0)] += 0.8
        return result

    return chances


def lander_heuristic(env):
    from gymnasium.envs.box2d.lunar_lander import heuristic

    return lambda seen: heuristic(env, seen)


def pump(env):
    """Push the way that the elbow turns, and act at random three times in ten."""
    left, right = np.array([0.8, 0.1, 0.1]), np.array([0.1, 0.1, 0.8])
    return lambda seen: right if seen[5] > 0 else left


def swing_up(env):
    """Pump in energy until the pendulum is near the top, and hold it there."""

    def torque(seen):
        cos, sin, speed = seen.tolist()
        lacking = 15 * (1 - cos) - speed**2 / 2
        wanted = -10 * sin - 2 * speed if cos > 0.85 else lacking * speed
        return np.array([min(2.0, max(-2.0, wanted))], np.float32)

    return torque


def trained_ppo(env):
    """PPO with its default settings after 6,144 steps, run in NumPy."""
    path = CACHE / f"ppo-{env.spec.id}.npz"
    if not path.exists():
        from stable_baselines3 import PPO

        net = PPO("MlpPolicy", env.spec.id, seed=0).learn(6144).policy
        layers = [*net.mlp_extractor.policy_net.parameters(), *net.action_net.parameters()]
        save(path, *(layer.detach().double().numpy() for layer in layers))
    w1, b1, w2, b2, w3, b3 = np.load(path).values()

    def chances(seen):
        odds = np.exp(w3 @ np.tanh(w2 @ np.tanh(w1 @ seen + b1) + b2) + b3)
        return odds / odds.sum()

    return chances


def save(path, *arrays):
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{os.getpid()}.npz")
    np.savez(partial, *arrays)
    partial.replace(path)


class Case(NamedTuple):
    """`steps` are enough for some 30 Monte Carlo episodes, or more where they are cheap."""

    maker: Callable
    arguments: dict
    policy: Callable
    gamma: float
    steps: int
    seeds: int = 20
    time_limit: str = "bootstrap"


def task(id, policy, steps, seeds=20):
    return Case(gym.make, {"id": id, "max_episode_steps": 1000}, policy, 0.99, steps, seeds)


CASES = {
    "lbforaging": Case(
        gym.make,
        {"id": "lbforaging:Foraging-8x8-2p-2f-v3", "disable_env_checker": True},
        random,
        gamma=0.99,
        steps=10_000,
    ),
    "CityLearn": Case(
        Buildings,
        {"dataset": "citylearn_challenge_2022_phase_1", "buildings": 2, "hours": 200},
        store_by_day,
        gamma=0.95,
        steps=4_100,
    ),
    "multiwalker": Case(
        parallel,
        {"module": "pettingzoo.sisl.multiwalker_v10", "n_walkers": 2, "max_cycles": 1000},
        random,
        gamma=0.99,
        steps=5_000,
    ),
    "pursuit": Case(
        parallel,
        {"module": "pettingzoo.sisl.pursuit_v6", "x_size": 5, "y_size": 5, "obs_range": 5}
        | {"n_pursuers": 4, "n_evaders": 1, "surround": False, "shared_reward": False}
        | {"max_cycles": 1000},
        random,
        gamma=0.99,
        steps=3_500,
    ),
    "simple_spread": Case(
        parallel,
        {"module": "mpe2.simple_spread_v4", "max_cycles": 200},
        nearest_landmark,
        gamma=0.95,
        steps=5_000,
    ),
    "LunarLander": task("LunarLander-v3", lander_heuristic, 20_000),
    "HalfCheetah": task("HalfCheetah-v5", random, 25_000),
    "Hopper": task("Hopper-v5", random, 5_000),
    "MiniGrid": Case(
        pixels,
        {"id": "minigrid:MiniGrid-Empty-Random-5x5-v0"},
        random,
        gamma=0.99,
        steps=3_000,
        time_limit="end",
    ),
    "CartPole": task("CartPole-v1", trained_ppo, 20_000, seeds=40),
    "Acrobot": task("Acrobot-v1", pump, 10_000, seeds=40),
    "Pendulum": task("Pendulum-v1", swing_up, 25_000, seeds=40),
}
