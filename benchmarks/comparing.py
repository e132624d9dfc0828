"""`compare` on two close controllers, beside two separate runs of `evaluate`."""

import warnings

import gymnasium as gym
import numpy as np
from report import spread, table

from dgtd_learners import compare, evaluate

SETTINGS = {"gamma": 0.95, "steps": 20_000}
GAINS = (2.0, 2.2)


def torque(gain, seen):
    return np.clip(-gain * seen[..., 1:2] - 0.3 * seen[..., 2:], -2, 2).astype(np.float32)


def returns(gain, episodes=100_000):
    """By a plain loop, from the same start states whatever the gain."""
    env = gym.make("Pendulum-v1").unwrapped
    angle, speed = np.random.default_rng(0).uniform([-np.pi, -1], [np.pi, 1], (episodes, 2)).T
    total = np.zeros(episodes)
    for step in range(200):
        u = torque(gain, np.c_[np.cos(angle), np.sin(angle), speed])[:, 0]
        upright = (angle + np.pi) % (2 * np.pi) - np.pi
        total -= SETTINGS["gamma"] ** step * (upright**2 + 0.1 * speed**2 + 0.001 * u**2)
        speed = np.clip(speed + (1.5 * env.g * np.sin(angle) + 3 * u) * env.dt, -8, 8)
        angle = angle + speed * env.dt
    return total


def rows(seeds=range(20)):
    answer = np.mean(returns(GAINS[0]) - returns(GAINS[1]))
    policies = [lambda seen, gain=gain: torque(gain, seen) for gain in GAINS]
    paired = np.array(
        [compare("Pendulum-v1", *policies, seed=s, **SETTINGS).interval for s in seeds]
    )
    apart = [
        np.hypot(
            *(
                np.ptp(evaluate("Pendulum-v1", policy, seed=2 * s + k, **SETTINGS).interval)
                for k, policy in enumerate(policies)
            )
        )
        for s in seeds
    ]
    held = ((paired[:, 0] <= answer) & (answer <= paired[:, 1])).sum()
    widths = np.ptp(paired, axis=1)
    yield f"{answer:.3g}", f"{held} of {len(seeds)}", spread(widths / 2), spread(widths / apart)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    table("Comparing", ("difference", "held", "half-width", "÷ that of separate runs"), rows())
