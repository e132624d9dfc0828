"""One function that acts for all agents."""

import copy
from collections.abc import Callable, Mapping, Sequence

from dgtd_learners.aliases import Action, AgentID, Observation
from dgtd_learners.policies.base import Actor, Seat, Stateful
from dgtd_learners.policies.distributions import Distribution
from dgtd_learners.policies.functions import can_reset, check_call
from dgtd_learners.policies.masks import Mask
from dgtd_learners.policies.outputs import OutputReader


class JointPolicy:
    """A function that is called once a step, and acts for all agents.

    Args:
        function: From a dict with the observation of each agent that must act, to a dict with
            what a policy of that agent would return: an action, probabilities or a torch
            distribution. Its `reset()`, if it has one, is called as each episode starts.
    """

    tabulable = False

    def __init__(self, function: Callable[[dict], Mapping | Sequence]) -> None:
        if not callable(function):
            raise TypeError(f"JointPolicy needs a function, got {type(function).__name__}")
        self.function = function

    def parameters(self) -> object:
        """The function."""
        return ["joint", self.function]

    def actor_for(self, seat: Seat) -> Actor:
        """One agent's share of the function's result."""
        if id(self) not in seat.team:
            check_call(seat, self.function)
            remembers = can_reset(self.function)
            seat.team[id(self)] = _Turn(seat.own(self.function) if remembers else self.function)
        turn, read = seat.team[id(self)], OutputReader(seat.name, seat.actions).read

        def act(observation: Observation, mask: Mask | None) -> Distribution:
            return read(turn.output(seat.agent, observation), mask)

        return Stateful(act, turn.reset, turn.see)


class _Turn:
    """The function's result for the current step."""

    def __init__(self, function: Callable[[dict], Mapping | Sequence]) -> None:
        self._function = function
        self._outputs: Mapping | None = None
        self.reset = function.reset if can_reset(function) else None  # type: ignore[attr-defined]

    def _call(self, observations: Mapping[AgentID, Observation]) -> Mapping:
        agents = list(observations)
        outputs = self._function(
            copy.deepcopy(dict(observations)) if self.reset else dict(observations)
        )
        if not isinstance(outputs, Mapping):
            if not hasattr(outputs, "__len__") or len(outputs) != len(agents):
                raise TypeError(
                    f"a JointPolicy must give a dict with the keys {agents}, got {outputs!r}"
                )
            return dict(zip(agents, outputs, strict=True))
        return outputs

    def see(self, observations: Mapping[AgentID, Observation]) -> None:
        self._outputs = self._call(observations)

    def output(self, agent: AgentID, observation: Observation) -> Action:
        # An env with a single agent shows nothing beforehand.
        outputs = self._call({agent: observation}) if self._outputs is None else self._outputs
        if agent not in outputs:
            raise ValueError(f"a JointPolicy gave no action for {agent!r}, only for {[*outputs]}")
        return outputs[agent]
