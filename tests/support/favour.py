"""A team in which each agent can only help the other."""

import numpy as np
import pettingzoo
from gymnasium import spaces


class Favour(pettingzoo.ParallelEnv):
    """Each agent's action sets the other's reward, which is best at `goal`."""

    metadata = {"name": "favour"}  # noqa: RUF012
    possible_agents = [0, 1]  # noqa: RUF012

    def __init__(self, space, goal):
        self.space, self.goal = space, goal

    def observation_space(self, agent):
        return spaces.Box(-1, 1, (1,), np.float64)

    def action_space(self, agent):
        return self.space

    def reset(self, seed=None, options=None):
        if seed is not None:
            self.rng = np.random.default_rng(seed)
        self.agents, self.seen = [0, 1], self.rng.uniform(-1, 1, 1)
        return dict.fromkeys(self.agents, self.seen), {0: {}, 1: {}}

    def step(self, actions):
        assert all(action in self.space for action in actions.values())
        rewards = {
            i: -float(np.sum((actions[1 - i] - self.goal(self.seen[0])) ** 2)) for i in (0, 1)
        }
        self.agents = []
        flags = [dict.fromkeys((0, 1), value) for value in (True, False, {})]
        return dict.fromkeys((0, 1), self.seen), rewards, *flags
