"""One function that acts for all agents."""

import copy
from collections.abc import Callable, Mapping, Sequence

from dgtd_learners.policies.base import (
    Actor,
    Batch,
    Distributions,
    Masks,
    Seats,
    by_agent,
    first_seat,
    grouped,
    own_memory,
)
from dgtd_learners.policies.functions import can_reset, check_call, reset_warnings
from dgtd_learners.policies.outputs import OutputReader


class JointPolicy:
    """A function that is called once a step, and acts for all agents.

    Args:
        function: From a dict with the observation of each agent that must act, to a dict with
            what a policy of that agent would return: an action, probabilities or a torch
            distribution. Its `reset()`, if it has one, is called as each episode starts.

    Attributes:
        function: The function.

    Example:
        >>> from dgtd_learners import JointPolicy, exact
        >>> def follow_the_first(observations):
        ...     return dict.fromkeys(observations, observations["agent_0"] % 2)
        >>> exact("dgtd/Garnet-v0", JointPolicy(follow_the_first), gamma=0.9).values.shape
        (20,)
    """

    tabulable = False

    def __init__(self, function: Callable[[dict], Mapping | Sequence]) -> None:
        if not callable(function):
            raise TypeError(f"JointPolicy needs a function, got {type(function).__name__}")
        self.function = function

    def parameters(self) -> object:
        """What tells this policy from others, in a checkpoint.

        Returns:
            A list with the function.
        """
        return ["joint", self.function]

    def actor_for(self, seats: Seats, in_use: set[int]) -> Actor:
        """Put the policy to work. `evaluate` calls this.

        Args:
            seats: The agents for which it acts, in each copy of the env.
            in_use: The ids of the objects whose memory already serves a seat. It adds its own.

        Returns:
            An actor that calls the function once a step for each copy of the env.
        """
        check_call(first_seat(seats), self.function)
        remembers = can_reset(self.function)
        readers = by_agent(seats, lambda seat: OutputReader(seat.name, seat.actions))
        functions: dict = {
            index: own_memory(self.function, seat, in_use) if remembers else self.function
            for index, seat in {key[0]: seat for key, seat in seats.items()}.items()
        }

        def act(observations: Batch, masks: Masks) -> Distributions:
            found = {}
            own = {seat: seen for seat, seen in observations.items() if seat[0] in functions}
            for index, team in grouped(own, lambda seat: seat[0]).items():
                seen = {agent: observation for (_, agent), observation in team.items()}
                # It may keep the observations, and the env may write the next ones over them.
                result = functions[index](copy.deepcopy(seen) if remembers else dict(seen))
                outputs = _outputs(result, list(seen))
                for seat in filter(seats.__contains__, team):
                    if seat[1] not in outputs:
                        raise ValueError(
                            f"a JointPolicy gave no action for {seat[1]!r}, only for {[*outputs]}"
                        )
                    found[seat] = readers[seat].read(outputs[seat[1]], masks.get(seat))
            return found

        resets = {key: functions[key[0]].reset for key in seats if remembers}
        return Actor(seats, {}, [act], resets, reset_warnings(self.function), joint=True)


def _outputs(result: Mapping | Sequence, agents: list) -> Mapping:
    """The function's result by agent. A sequence is in the order of the observations."""
    if isinstance(result, Mapping):
        return result
    if not hasattr(result, "__len__") or len(result) != len(agents):
        raise TypeError(f"a JointPolicy must give a dict with the keys {agents}, got {result!r}")
    return dict(zip(agents, result, strict=True))
