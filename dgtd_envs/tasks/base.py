"""What the registered tasks have in common."""

import numpy as np

from dgtd_envs import checks
from dgtd_envs.env import FiniteMDPEnv
from dgtd_envs.mdp import FiniteMDP, Tables


class Task(FiniteMDPEnv):
    """A `FiniteMDPEnv` that builds its own model and is named after its class."""

    def __init__(
        self,
        mdp: FiniteMDP,
        policies: Tables | None,
        max_cycles: int | None,
        render_mode: str | None,
    ) -> None:
        super().__init__(mdp, policies, max_cycles=max_cycles, render_mode=render_mode)
        self.metadata = {**self.metadata, "name": type(self).__name__}


def model_generator(model_seed: int) -> np.random.Generator:
    """The generator that draws a random model."""
    return np.random.default_rng(checks.whole_number("model_seed", model_seed, 0))
