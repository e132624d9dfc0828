"""Features from a trained network."""

from typing import TYPE_CHECKING

import numpy as np

from dgtd_learners.aliases import FilePath, Floats, Observation
from dgtd_learners.policies.sb3 import SB3Policy

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.vec_env import VecNormalize


class HiddenLayer:
    """The last hidden layer of an SB3 model, and a constant: call it on a state to get (q,).

    That is the value network's layer for PPO and A2C, the Q-network's for DQN, and the actor's
    for SAC and TD3. The state must be what the model observes.

    Args:
        model, vecnormalize: As in `SB3Policy`. `model` may also be an `SB3Policy`.
    """

    def __init__(
        self,
        model: "BaseAlgorithm | SB3Policy | FilePath",
        vecnormalize: "VecNormalize | FilePath | None" = None,
    ) -> None:
        self.policy = model if isinstance(model, SB3Policy) else SB3Policy(model, vecnormalize)

    def __call__(self, state: Observation) -> Floats:
        return np.r_[self.policy.hidden_layer(state), 1.0]
