"""Finding the finite model inside an env, and knowing when it tells the whole truth."""

from typing import Any, NamedTuple

import gymnasium
from gymnasium import wrappers
from pettingzoo import ParallelEnv

from dgtd_envs import FiniteMDPEnv
from dgtd_envs.views import SeatEnv, TeamEnv

_HARMLESS_OVERRIDES = {"__init__", "__repr__", "__str__", "render", "close"}


class Inside(NamedTuple):
    """A finite env under views and wrappers."""

    env: FiniteMDPEnv
    view: str | int  # "agents", "team", or the index of a seat
    pure: bool  # nothing in between could change what `step` returns
    max_cycles: int | None


def unaltered(env: Any, base: type) -> bool:
    """Whether `env` is a `base` whose behaviour no subclass or attribute has replaced."""
    if not isinstance(env, base):
        return False
    added = [vars(cls) for cls in type(env).__mro__ if cls not in base.__mro__]
    return not any(
        callable(getattr(base, name, None)) or isinstance(value, property)
        for members in (vars(env), *added)
        for name, value in members.items()
        if name not in _HARMLESS_OVERRIDES and not name.startswith("__")
    ) and not any("__getattribute__" in members for members in added)


def peel(env: gymnasium.Env) -> tuple[gymnasium.Env, int | None]:
    """The env under the wrappers that `gym.make` adds, and their time limit."""
    limits = []
    passive = (wrappers.OrderEnforcing, wrappers.PassiveEnvChecker, wrappers.TimeLimit)
    while any(unaltered(env, kind) for kind in passive):
        if isinstance(env, wrappers.TimeLimit):
            limits.append(env._max_episode_steps)
        env = env.env  # type: ignore[attr-defined]
    return env, min(limits, default=None)


def finite_inside(env: Any) -> Inside | None:
    """The finite env that a ParallelEnv or a Gymnasium env rests on, if there is one."""
    view: str | int = "agents"
    pure, limit = True, None
    if isinstance(env, gymnasium.Env):
        outer, limit = peel(env)
        core = env.unwrapped
        if isinstance(core, TeamEnv):
            view, pure = "team", unaltered(outer, TeamEnv)
        elif isinstance(core, SeatEnv):
            view = core.parallel_env.possible_agents.index(core.agent)
            pure = unaltered(outer, SeatEnv) and core.others_keep_fixed_policies
        else:
            return None
        env = core.parallel_env
    if not (isinstance(env, ParallelEnv) and isinstance(env.unwrapped, FiniteMDPEnv)):
        return None
    finite = env.unwrapped
    limit = min(filter(None, (limit, finite.max_cycles)), default=None)
    return Inside(finite, view, pure and unaltered(env, FiniteMDPEnv), limit)


def is_toy_text(env: Any) -> bool:
    """Whether `env` rests on one of Gymnasium's tabular models, or one laid out like them."""
    core = getattr(env, "unwrapped", None)
    return isinstance(getattr(core, "P", None), dict) and hasattr(core, "initial_state_distrib")
