"""Policy objects that know their own action probabilities."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeAlias

from gymnasium import spaces

from dgtd_learners.aliases import Observation
from dgtd_learners.policies.distributions import Distribution, Mask

# One agent's policy at work. If it has a memory, it also has `reset()`.
Actor: TypeAlias = Callable[[Observation, Mask | None], Distribution]


class Policy(ABC):
    """A policy that depends on the observation alone."""

    @abstractmethod
    def distribution(self, observation: Any, mask: Any = None) -> Distribution:
        """The distribution of the action, among those that `mask` allows."""

    @abstractmethod
    def check_spaces(self, observation_space: spaces.Space, action_space: spaces.Space) -> None:
        """Refuse spaces other than those it was made for."""

    @abstractmethod
    def parameters(self) -> Any:
        """Arrays that tell this policy from others."""


def without_mask(value: Any) -> Any:
    """An observation, or its space, without the dict that carries a mask beside it."""
    wrapped = isinstance(value, dict | spaces.Dict) and set(value) == {"observation", "action_mask"}
    return value["observation"] if wrapped else value
