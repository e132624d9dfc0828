"""One description for every kind of env."""

import importlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import gymnasium
import numpy as np
import pettingzoo
from gymnasium import spaces
from pettingzoo.env_registry.exceptions import PettingZooRegistryError
from pettingzoo.utils import conversions, wrappers

from dgtd_envs import FiniteMDP, FiniteMDPEnv
from dgtd_envs.views import action_mask
from dgtd_learners.aliases import Floats, Observation
from dgtd_learners.environments.models import Inside, finite_inside, is_toy_text
from dgtd_learners.features.layout import Layout
from dgtd_learners.policies.distributions import Mask
from dgtd_learners.policies.sb3 import is_sb3

if TYPE_CHECKING:
    from minari import MinariDataset
    from stable_baselines3.common.vec_env import VecEnv

OneEnv: TypeAlias = Union[
    str,
    FiniteMDP,
    pettingzoo.ParallelEnv,
    pettingzoo.AECEnv,
    gymnasium.Env,
    gymnasium.vector.VectorEnv,
    "VecEnv",
    "MinariDataset",
]
EnvLike: TypeAlias = OneEnv | list[OneEnv] | tuple[OneEnv, ...]

SINGLE_AGENT = "agent_0"


@dataclass(frozen=True, eq=False)
class Environment:
    """An env, with its agents and spaces.

    `kind` is "parallel", "gym", "vector", "sb3" or "minari". All but the first have one agent.
    """

    env: Any
    kind: str
    name: str
    agents: list
    layout: Layout
    inside: Inside | None = None
    # Taxi offers a mask, but its model defines every action, and "uniform" means all six.
    heeds_info_masks: bool = True

    @property
    def task_features(self) -> Any:
        """The features that are part of the task's definition, if its states are in plain view."""
        return self.inside.env.features if self.inside and self.layout.is_index else None

    @property
    def known_start(self) -> Floats | None:
        """(S,) the start probabilities, if the env is a finite model in plain view."""
        return self.inside.env.mdp.initial if self.inside and self.inside.pure else None

    def mask_of(self, observation: Observation, info: Mapping | None) -> Mask | None:
        """The legal actions of the agent that got this observation and info."""
        return action_mask(observation, info) if self.heeds_info_masks else None

    def masks_of(
        self, observations: Sequence[Observation], infos: Sequence[Mapping]
    ) -> list[Mask | None]:
        """The legal actions in each copy of a vector env."""
        return list(map(self.mask_of, observations, infos))

    def observation_space(self, agent: Any) -> spaces.Space:
        """What `agent` observes."""
        return self._space("observation_space", agent)

    def action_space(self, agent: Any) -> spaces.Space:
        """What `agent` can do."""
        return self._space("action_space", agent)

    def _space(self, name: str, agent: Any) -> spaces.Space:
        space = getattr(self.env, f"single_{name}" if self.kind == "vector" else name)
        return space(agent) if self.kind == "parallel" else space


def make(env_id: str, **arguments: Any) -> Any:
    """The env of a PettingZoo or Gymnasium id. `module:id` imports the module first."""
    module, _, name = env_id.rpartition(":")
    if module:
        try:
            importlib.import_module(module)
        except ModuleNotFoundError as error:
            raise ValueError(
                f"env {env_id!r} names a module that cannot be imported: {error}"
            ) from error
    for kind in ("parallel", "aec"):
        try:
            spec = pettingzoo.spec(kind, name)
        except PettingZooRegistryError:
            continue
        return pettingzoo.make(kind, spec, **arguments)  # type: ignore[call-overload]
    try:
        return gymnasium.make(name, **arguments)
    except (gymnasium.error.UnregisteredEnv, gymnasium.error.DeprecatedEnv) as error:
        raise ValueError(
            f"env {env_id!r} is not registered with PettingZoo or Gymnasium: {error} "
            "Write module:id for an env of another package."
        ) from error


def describe(env: OneEnv, observations: bool = False) -> Environment:
    """The `Environment` of an env or an id. With `observations`, `state()` is passed over."""
    if isinstance(env, str):
        env = make(env)
    if isinstance(env, FiniteMDP):
        env = FiniteMDPEnv(env)
    if isinstance(env, pettingzoo.AECEnv):
        env = _to_parallel(env)
    if isinstance(env, pettingzoo.ParallelEnv):
        agents = list(getattr(env, "possible_agents", ()))
        if not agents:
            raise ValueError("env has no possible_agents, so its network has no size")
        name = getattr(env, "metadata", {}).get("name", type(env).__name__)
        inside = finite_inside(env)
        if observations:
            layout, inside = _joined(env, agents), inside and inside._replace(pure=False)
        else:
            layout = _joint_layout(env, agents)
        return Environment(env, "parallel", name, agents, layout, inside)
    if isinstance(env, gymnasium.Env):
        kind, space, example = "gym", env.observation_space, env
    elif isinstance(env, gymnasium.vector.VectorEnv):
        kind, space = "vector", env.single_observation_space
        example = _first_copy(env.unwrapped)
    elif is_sb3(env, "vec_env", "VecEnv"):
        kind, space, example = "sb3", env.observation_space, _first_copy(env.unwrapped)
    elif type(env).__name__ == "MinariDataset":
        layout = Layout.of(env.observation_space)
        return Environment(env, "minari", env.id, [SINGLE_AGENT], layout)
    else:
        raise TypeError(
            "env must be a PettingZoo or Gymnasium env, a vector env, an SB3 VecEnv, a registered "
            f"id, a list of envs, a Minari dataset or Transitions; got {type(env).__name__}"
        )
    inside = finite_inside(example)
    if inside is not None and kind != "gym":
        inside = inside._replace(pure=False)
    spec = getattr(example, "spec", None)
    name = spec.id if spec else type(getattr(example, "unwrapped", env)).__name__
    return Environment(
        env, kind, name, [SINGLE_AGENT], Layout.of(space), inside, not is_toy_text(example)
    )


def _first_copy(vector: Any) -> Any:
    """One of a vector env's own envs, or a copy of it from another process."""
    if hasattr(vector, "envs"):
        return vector.envs[0]
    if hasattr(vector, "get_attr") and (hasattr(vector, "remotes") or hasattr(vector, "processes")):
        # Only an env that is known to survive pickling is fetched.
        spec = vector.get_attr("spec")[0]
        entry_point = str(getattr(spec, "entry_point", ""))
        if entry_point.startswith(("dgtd_envs.", "gymnasium.envs.toy_text.")):
            return vector.get_attr("unwrapped")[0]
    return None


def _to_parallel(env: pettingzoo.AECEnv) -> pettingzoo.ParallelEnv:
    inner = env.env if type(env) is wrappers.OrderEnforcingWrapper else env
    if type(inner) is conversions.parallel_to_aec_wrapper:
        return inner.env
    if not env.metadata.get("is_parallelizable", False):
        raise ValueError(
            "env is a turn-based AEC env, which does not convert to a ParallelEnv; if it only "
            "updates at the end of each cycle, set metadata['is_parallelizable'] = True"
        )
    return conversions.aec_to_parallel_wrapper(env)


def _joined(env: pettingzoo.ParallelEnv, agents: list) -> Layout:
    return Layout.of(spaces.Tuple([env.observation_space(agent) for agent in agents]), agents)


def _joint_layout(env: Any, agents: list) -> Layout:
    """The layout of `state()`, else of the joined observations."""
    inside = finite_inside(env)
    if inside is not None and inside.pure:
        return Layout.of(env.state_space)
    env.reset(seed=0)
    try:
        state = env.state()
    except NotImplementedError:
        return _joined(env, agents)
    space = getattr(env, "state_space", None)
    return Layout.of(_space_like(state) if space is None else space)


def _space_like(state: Any) -> spaces.Space:
    if isinstance(state, dict):
        return spaces.Dict({key: _space_like(part) for key, part in state.items()})
    if isinstance(state, tuple):
        return spaces.Tuple([_space_like(part) for part in state])
    return spaces.Box(-np.inf, np.inf, np.shape(state) or (1,), np.float64)
