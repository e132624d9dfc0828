"""Reading what an env gives at a step."""

import numpy as np
from numpy.typing import ArrayLike


def as_reward(reward: ArrayLike) -> float:
    """A number that no later step can change, as a view of the env's buffer could be."""
    if isinstance(reward, float | int | np.number):
        return float(reward)
    values = np.asarray(reward.tolist() if hasattr(reward, "tolist") else reward)
    if values.dtype.kind not in "biuf":
        raise ValueError(f"the env's rewards must be numbers, got {reward!r}")
    if values.size != 1:
        raise ValueError(
            f"the env gave one agent a vector of {values.size} rewards, as multi-objective envs "
            "do, and a value needs one number; weigh them in a wrapper, such as "
            "gymnasium.wrappers.TransformReward(env, lambda reward: reward @ weights)"
        )
    return float(values.item())
