"""The luck in the drawn actions, as numbers of mean 0 that an estimate can subtract."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import TypeAlias

import numpy as np
from gymnasium import spaces

from dgtd_learners.aliases import AgentID, Floats
from dgtd_learners.policies.distributions import Distribution, Outcome
from dgtd_learners.policies.masks import part_sizes

Draw: TypeAlias = tuple[AgentID, Distribution, Outcome]

_MOST_COLUMNS = 512


class NoiseColumns:
    """Fixed columns for each agent, or with `shared` the same for all copies of a vector env."""

    def __init__(self, action_spaces: Mapping[AgentID, spaces.Space], shared: bool = False) -> None:
        widths = [_width(space) for space in action_spaces.values()]
        firsts = [0] * len(widths) if shared else accumulate(widths, initial=0)
        self._first = dict(zip(action_spaces, firsts, strict=False))
        self._count = max(widths) if shared else sum(widths)

    def of(self, rows: Sequence[Sequence[Draw]]) -> Floats | None:
        """(T, m) for the draws of T steps, unless there were none or m is too large."""
        if self._count > _MOST_COLUMNS or not any(rows):
            return None
        noise = np.zeros((len(rows), self._count))
        groups: dict[tuple, tuple[list, list, list]] = defaultdict(lambda: ([], [], []))
        for step, draws in enumerate(rows):
            for agent, distribution, outcome in draws:
                steps, alike, outcomes = groups[agent, type(distribution)]
                steps.append(step)
                alike.append(distribution)
                outcomes.append(outcome)
        for (agent, kind), (steps, alike, outcomes) in groups.items():
            values, first = kind.noises(alike, outcomes), self._first[agent]
            noise[steps, first : first + values.shape[1]] = values
        return noise if noise.any() else None


def _width(space: spaces.Space) -> int:
    return 2 * space.low.size if isinstance(space, spaces.Box) else sum(part_sizes(space))
