"""One seat of a ParallelEnv, among policies in any form that `evaluate` takes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pettingzoo import ParallelEnv

from dgtd_envs import views
from dgtd_learners.environments.describe import describe
from dgtd_learners.environments.team_policy import TeamPolicy


class SeatEnv(views.SeatEnv):
    """One agent of a ParallelEnv as a Gymnasium env, with its own observation and reward.

    Args:
        env: The ParallelEnv.
        agent: The seat: a name, or an index into `possible_agents`.
        policy: What the others follow: a function, an (S, A) table, an SB3 model, `"random"`, or
            a dict of these by agent. By default the env's fixed policies.
    """

    def __init__(self, env: ParallelEnv, agent: Any, policy: Any = None) -> None:
        super().__init__(env, agent, None if policy is None else self._act)
        if policy is not None:
            others = [name for name in env.possible_agents if name != self.agent]
            by_agent = policy if isinstance(policy, Mapping) else dict.fromkeys(others, policy)
            team = TeamPolicy("policy", {**by_agent, self.agent: "random"}, describe(env))
            self._actors = team.actors()

    def _act(self, agent: Any, observation: Any, info: dict, rng: np.random.Generator) -> Any:
        return self._actors[agent](observation, views.action_mask(observation, info)).sample(rng)
