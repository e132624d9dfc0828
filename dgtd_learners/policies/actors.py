"""From any form of policy to an *actor*: a function (observation, mask) -> distribution."""

import copy
import os
from collections.abc import Callable, Mapping
from functools import cache
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike
from scipy import sparse

from dgtd_envs import checks
from dgtd_learners.aliases import FilePath, Observation
from dgtd_learners.policies.base import Actor, Policy, without_mask
from dgtd_learners.policies.distributions import (
    Choice,
    Choices,
    Distribution,
    Fixed,
    Uniform,
    flat_mask,
)
from dgtd_learners.policies.sb3 import SB3Policy, is_sb3_model

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm

OnePolicy: TypeAlias = Union[
    FilePath, Policy, Callable[[Observation], object], ArrayLike, sparse.sparray, "BaseAlgorithm"
]
PolicyLike: TypeAlias = OnePolicy | Mapping[Any, OnePolicy] | None


def normalised(policy: Any) -> Any:
    """`policy` with a saved or live SB3 model made into an `SB3Policy`."""
    path = isinstance(policy, os.PathLike) or (isinstance(policy, str) and policy != "random")
    if path and not (os.path.isfile(policy) or os.path.isfile(f"{policy}.zip")):
        raise ValueError(f"policy {str(policy)!r} is neither 'random' nor a file that exists")
    return SB3Policy(policy) if path or is_sb3_model(policy) else policy


def is_table(policy: Any) -> bool:
    """Whether `policy` is given as an array."""
    return isinstance(policy, np.ndarray | list | tuple) or sparse.issparse(policy)


def is_function(policy: Any) -> bool:
    """Whether `policy` is a user's function, which may have randomness or memory of its own."""
    return callable(policy) and not isinstance(policy, Policy)


def make_actor(
    name: str, policy: Any, observed: spaces.Space, actions: spaces.Space, deterministic: bool
) -> Actor:
    """The actor of a `normalised` policy. `name` says whose it is, in errors."""
    if isinstance(policy, str):
        return _random_actor(actions)
    if isinstance(policy, Policy):
        policy.check_spaces(observed, actions)
        actor: Actor = policy.distribution
    elif is_table(policy):
        actor = _table_actor(name, policy, observed, actions)
    elif callable(policy):
        actor = _function_actor(name, policy, actions)
    else:
        raise TypeError(
            f"{name} must be a function, an (S, A) table, an SB3 model, 'random' or a dict of "
            f"these by agent; got {type(policy).__name__}"
        )
    return (lambda seen, mask: Fixed(actor(seen, mask).mode())) if deterministic else actor


class _SpaceSample(Fixed):
    """A draw from a space that has no uniform distribution."""

    def draw(self, rng: np.random.Generator) -> tuple[Any, None]:
        self.action.seed(int(rng.integers(2**31)))
        return self.action.sample(), None

    def covers(self, target: Distribution) -> bool:
        return False


def _even(count: Any, start: Any = 0) -> Choice:
    return Choice([1 / int(count)] * int(count), int(start))


def _random_actor(space: spaces.Space) -> Actor:
    if isinstance(space, spaces.Discrete):
        even = _even(space.n, space.start)
        return lambda _, mask: even if mask is None else even.masked(mask)
    if isinstance(space, spaces.MultiDiscrete):
        parts = list(map(_even, space.nvec.ravel(), space.start.ravel()))
        return lambda _, mask: Choices(parts, space).masked(mask)
    anything: Distribution = _SpaceSample(copy.deepcopy(space))
    if isinstance(space, spaces.MultiBinary):
        anything = Choices([_even(2)] * int(np.prod(space.shape)), space)
    elif isinstance(space, spaces.Box) and space.is_bounded() and space.low.dtype.kind == "f":
        anything = Uniform(space)
    return lambda _, __: anything


def _table_actor(name: str, table: Any, observed: spaces.Space, actions: spaces.Space) -> Actor:
    states = without_mask(observed)
    if not (isinstance(states, spaces.Discrete) and isinstance(actions, spaces.Discrete)):
        raise ValueError(
            f"{name} is a table, which needs Discrete observations and actions, but they are "
            f"{observed} and {actions}; pass a function"
        )
    table = checks.finite_array(name, table.toarray() if sparse.issparse(table) else table)
    if table.shape != (states.n, actions.n):
        raise ValueError(
            f"{name} must have shape ({states.n}, {actions.n}), with action probabilities for each "
            f"state; got {table.shape}"
        )
    chances, first = checks.probabilities(name, table), int(states.start)

    @cache
    def row(state: int) -> Choice:
        if not 0 <= state - first < len(chances):
            raise ValueError(f"observation {state} is outside {states}")
        return Choice(chances[state - first].tolist(), int(actions.start))

    def act(observation: Any, mask: Any) -> Distribution:
        choice = row(int(observation if states is observed else observation["observation"]))
        return choice if mask is None else choice.masked(mask)

    return act


def _function_actor(name: str, function: Callable, space: Any) -> Actor:
    def refuse(action: Any) -> ValueError:
        return ValueError(f"{name} gave the action {action!r}, which is outside {space}")

    if isinstance(space, spaces.Discrete):
        first, count = int(space.start), int(space.n)

        def choose(observation: Any, mask: Any) -> Distribution:
            action = function(observation)
            if not isinstance(action, int | np.integer):
                if isinstance(action, tuple) and len(action) == 2 and action[1] is None:
                    raise ValueError(f"{name} gave {action!r}; return the action alone")
                array = np.asarray(action)
                if array.shape == (count,) and (count > 1 or array.dtype.kind == "f"):
                    chances = checks.probabilities(f"the result of {name}", array)
                    choice = Choice(chances.tolist(), first)
                    return choice if mask is None else choice.masked(mask)
                if array.size != 1 or array.dtype.kind not in "biu":
                    raise refuse(action)
                action = array.item()
            action = int(action)
            if not 0 <= action - first < count:
                raise refuse(action)
            if mask is not None and not mask[action - first]:
                raise ValueError(f"{name} gave the action {action}, which the mask {mask} forbids")
            return Fixed(action)

        return choose

    def act(observation: Any, mask: Any) -> Distribution:
        action = given = function(observation)
        if space.shape is not None:
            array = checks.float_array(f"the action of {name}", given)
            whole = np.issubdtype(space.dtype, np.floating) or (array == np.rint(array)).all()
            if array.size != np.prod(space.shape) or not whole:
                raise refuse(given)
            action = array.reshape(space.shape).astype(space.dtype)
        if not space.contains(action):
            raise refuse(given)
        if mask is not None and isinstance(space, spaces.MultiDiscrete):
            flags, ends = flat_mask(mask), np.cumsum(space.nvec)
            taken = ends + np.ravel(action - space.start - space.nvec)
            if len(flags) == ends[-1] and not flags[taken].all():
                raise ValueError(f"{name} gave the action {action}, which the mask {mask} forbids")
        return Fixed(action)

    return act
