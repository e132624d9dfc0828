"""One description for every kind of env."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from gymnasium import spaces

from dgtd_envs.views import action_mask
from dgtd_learners.aliases import AgentID, Floats, Observation
from dgtd_learners.environments.models import Inside
from dgtd_learners.features.layout import Layout
from dgtd_learners.policies.masks import Mask


@dataclass(frozen=True, eq=False)
class Environment:
    """An env, with its agents and spaces.

    Attributes:
        env: The env, behind an adapter if it has a form of its own.
        kind: How it is stepped: "parallel", or with one agent "gym", "vector", "sb3" or "minari".
        layout: That of its states.
        inside: The finite env that it rests on.
        ask_masks: Gives what `action_masks()` does, for each copy or by agent, if the env has it.
        heeds_info_masks: Whether a mask in the info is binding.
        notes: Doubts that come up along the way, for the result's warnings.
    """

    env: Any
    kind: str
    name: str
    agents: list
    layout: Layout
    inside: Inside | None = None
    ask_masks: Callable[[], Any] | None = None
    heeds_info_masks: bool = True
    notes: list[str] = field(default_factory=list)

    @property
    def task_features(self) -> Floats | None:
        """The features that are part of the task's definition, if its states are in plain view."""
        return self.inside.env.features if self.inside and self.layout.is_index else None

    @property
    def known_start(self) -> Floats | None:
        """(S,) the start probabilities, if the env is a finite model in plain view."""
        return self.inside.env.mdp.initial if self.inside and self.inside.pure else None

    def mask_of(self, observation: Observation, info: Mapping | None) -> Mask | None:
        """The legal actions now, in an env of one agent and one copy."""
        if self.ask_masks is not None:
            return self.ask_masks()
        return action_mask(observation, info if self.heeds_info_masks else None)

    def masks_of(
        self, actors: Sequence[AgentID], observations: Sequence[Observation], infos: Iterable
    ) -> list[Mask | None]:
        """The legal actions now of these agents, or of these copies of a vector env."""
        if self.ask_masks is None:
            return list(map(self.mask_of, observations, infos))
        masks = self.ask_masks()
        if self.kind == "parallel" and not isinstance(masks, Mapping):
            if len(masks) != len(self.agents):
                raise ValueError(f"action_masks() must give a mask for each agent, got {masks!r}")
            masks = dict(zip(self.agents, masks, strict=True))
        return [masks[actor] for actor in actors]

    def observation_space(self, agent: AgentID) -> spaces.Space:
        """What `agent` observes."""
        return self._space("observation_space", agent)

    def action_space(self, agent: AgentID) -> spaces.Space:
        """What `agent` can do."""
        return self._space("action_space", agent)

    def _space(self, name: str, agent: AgentID) -> spaces.Space:
        space = getattr(self.env, f"single_{name}" if self.kind == "vector" else name)
        return space(agent) if self.kind == "parallel" else space
