"""One simulator per agent: the second scenario of Lee, Yoon and Hovakimyan (2018)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dgtd_learners.collection.experience import Experience, Source
from dgtd_learners.environments.describe import Environment, describe
from dgtd_learners.fingerprint import fingerprint
from dgtd_learners.policies.actors import normalised


def separate_environments(
    envs: Sequence, policy: Any, behavior: Any
) -> tuple[list, list[Environment], list]:
    """The agents' names, their environments, and the (policy, behavior) to run in each.

    In a single-agent simulator an agent runs its own policy. In a multi-agent one it runs the
    whole team's, and sees the reward of its own seat.
    """
    if not envs:
        raise ValueError("env is an empty list; give one simulator per agent")
    environments = [describe(env) for env in envs]
    if len(
        {id(getattr(environment.env, "unwrapped", environment.env)) for environment in environments}
    ) < len(environments):
        raise ValueError("env lists the same object twice; each agent needs a simulator of its own")
    first = environments[0]
    for index, environment in enumerate(environments):
        if environment.kind not in ("gym", "parallel"):
            raise TypeError(f"env[{index}] must be a Gymnasium env or a PettingZoo env")
        if fingerprint(vars(environment.layout)) != fingerprint(vars(first.layout)):
            raise ValueError(f"env[{index}] has other states than env[0]; they must share a space")
        if environment.agents != first.agents or len(environment.agents) not in (
            1,
            len(environments),
        ):
            raise ValueError(
                f"env[{index}] has {len(environment.agents)} agents; in a list of {len(envs)} envs, "
                f"all must have 1 or all must have {len(environments)}"
            )
    pair = [
        given if isinstance(given, Mapping) else normalised(given) for given in (policy, behavior)
    ]
    if len(first.agents) > 1:
        return first.agents, environments, [pair] * len(environments)
    agents = [f"agent_{i}" for i in range(len(environments))]
    for role, given in zip(("policy", "behavior"), pair, strict=True):
        if isinstance(given, Mapping) and set(given) not in (set(agents), set(range(len(agents)))):
            raise ValueError(
                f"{role} must have the keys agent_0 to {agents[-1]}, got {list(given)}"
            )
    own = [
        [given.get(agent, given.get(i)) if isinstance(given, Mapping) else given for given in pair]
        for i, agent in enumerate(agents)
    ]
    return agents, environments, own


class SeparateSources(Source):
    """Steps the simulators of this process's `agents` side by side."""

    def __init__(self, sources: Sequence[Source], agents: range) -> None:
        self._all, self._local = sources, sources[agents.start : agents.stop]

    def draw(self, steps: int) -> Experience:
        """The next steps of each local agent."""
        parts = [source.draw(steps) for source in self._local]

        def stacked(name: str) -> Any:
            arrays = [getattr(part, name) for part in parts]
            return None if arrays[0] is None else np.stack(arrays, axis=1)

        columns = ("states", "next_states", "terminated", "truncated", "ratios")
        rewards = stacked("rewards")[:, :, 0]
        return Experience(
            **{c: stacked(c) for c in columns}, rewards=rewards, copies=None, starts=None
        )

    def start_states(self, count: int) -> tuple[NDArray, NDArray[np.float64] | None]:
        """Start states, in which each simulator has the same share."""
        parts = [source.start_states(-(-count // len(self._all))) for source in self._all]
        states = np.concatenate([codes for codes, _ in parts])
        if all(chances is None for _, chances in parts):
            return states, None
        shares = [np.full(len(codes), 1 / len(codes)) if p is None else p for codes, p in parts]
        return states, np.concatenate(shares) / len(parts)

    def position(self) -> dict[str, Any] | None:
        """Each simulator's position, if all have one."""
        positions = [source.position() for source in self._local]
        return None if None in positions else {"each": positions}

    def resume(self, position: dict[str, Any]) -> None:
        """Go on from `position`."""
        for source, place in zip(self._local, position["each"], strict=True):
            source.resume(place)
