"""The seam between the many forms of policy and the envs that they act in."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol, TypeAlias, TypeVar

from gymnasium import spaces

from dgtd_learners.aliases import AgentID, Observation
from dgtd_learners.policies.distributions import Distribution
from dgtd_learners.policies.masks import Mask

Actor: TypeAlias = Callable[[Observation, Mask | None], Distribution]
_Held = TypeVar("_Held")


@dataclass(frozen=True)
class Stateful:
    """An actor that serves one agent in one env, and cannot be shared.

    Attributes:
        act: The actor itself.
        reset: Clears its memory as an episode starts, if it has one.
        see: Takes the observations of all agents that are about to act, if it needs them.
    """

    act: Actor
    reset: Callable[[], object] | None = None
    see: Callable[[Mapping[AgentID, Observation]], None] | None = None

    def __call__(self, observation: Observation, mask: Mask | None) -> Distribution:
        return self.act(observation, mask)


@dataclass(frozen=True)
class Seat:
    """The place where a policy is to act.

    Attributes:
        name: Whose policy it is, for messages.
        agent, observed, actions: The agent and its spaces.
        layers: The env and all that it wraps, from the outside in.
        copy: Which copy of a vector env.
        notes: Takes doubts, for the result's warnings.
        team: What the actors of one team in one env have set up in common.
        in_use: The ids of the user's objects whose memory already serves an agent.
    """

    name: str
    agent: AgentID
    observed: spaces.Space
    actions: spaces.Space
    layers: Sequence[object] = ()
    copy: int = 0
    notes: list[str] = field(default_factory=list)
    team: dict = field(default_factory=dict)
    in_use: set[int] = field(default_factory=set)

    def own(self, holder: _Held) -> _Held:
        """An object with a memory, or a copy if another agent has it. The env stays shared."""
        if id(holder) not in self.in_use:
            self.in_use.add(id(holder))
            return holder
        try:
            twin, reason = copy.deepcopy(holder, {id(each): each for each in self.layers}), ""
        except (TypeError, RuntimeError, copy.Error) as error:
            twin, reason = holder, f" ({error})"
        if twin is holder:
            raise TypeError(
                f"{self.name} has reset(), so each agent and each copy of the env needs a memory "
                f"of its own, but it cannot be copied{reason}; pass an instance of a class that "
                "copy.deepcopy takes, or a dict with one policy per agent"
            )
        return twin


class Policy(Protocol):
    """One form of policy.

    Attributes:
        tabulable: Whether asking once for each observation tells all that it would ever do.
    """

    tabulable: bool

    def actor_for(self, seat: Seat) -> Actor:
        """The policy at work. Refuses a seat that it does not suit."""

    def parameters(self) -> object:
        """What tells this policy from others, in a checkpoint."""


class MemorylessPolicy(ABC):
    """A `Policy` that knows its action probabilities, given the observation alone."""

    tabulable = True

    @abstractmethod
    def distribution(self, observation: Observation, mask: Mask | None = None) -> Distribution:
        """The distribution of the action, among those that `mask` allows."""

    @abstractmethod
    def check_spaces(self, observation_space: spaces.Space, action_space: spaces.Space) -> None:
        """Refuse spaces other than those it was made for."""

    @abstractmethod
    def parameters(self) -> object:
        """Arrays that tell this policy from others."""

    def actor_for(self, seat: Seat) -> Actor:
        """`distribution`, if the spaces suit it."""
        self.check_spaces(seat.observed, seat.actions)
        return self.distribution


def has_memory(actor: Actor) -> bool:
    """Whether what `actor` does may depend on earlier steps."""
    return isinstance(actor, Stateful) and actor.reset is not None


def watchers(actors: Sequence[Actor]) -> list[Callable[[Mapping[AgentID, Observation]], None]]:
    """What to call with all observations before each step, once each."""
    return list(dict.fromkeys(a.see for a in actors if isinstance(a, Stateful) and a.see))


def without_mask(value: Observation) -> Observation:
    """An observation, or its space, without the dict that carries a mask beside it."""
    wrapped = isinstance(value, dict | spaces.Dict) and set(value) == {"observation", "action_mask"}
    return value["observation"] if wrapped else value
