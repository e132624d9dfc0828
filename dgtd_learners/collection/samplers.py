"""Blocks of `Transitions`, from an env or from data that was collected earlier."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from dgtd_envs import checks
from dgtd_learners.features.layout import Layout
from dgtd_learners.features.maps import FeatureMap, IdentityMap
from dgtd_learners.fingerprint import fingerprint
from dgtd_learners.networks.ranks import Ranks
from dgtd_learners.transitions import Transitions

DEFAULT_STEPS = 100_000
_FLOATS_PER_BLOCK = 2**19
_LONGEST_BLOCK = 8192


class Block(NamedTuple):
    """Transitions, with what the reports need to know about their episodes."""

    transitions: Transitions
    ended: NDArray[np.bool_]  # real ends of episodes; `truncated` also marks mere seams
    copies: NDArray | None


class Starts(NamedTuple):
    """Features (n, q) of start states: a sample, or all of them with their probabilities."""

    features: Any
    chances: NDArray[np.float64] | None = None


def block_length(floats_per_step: int) -> int:
    """Steps in a block, so that memory does not grow with the run."""
    return int(np.clip(_FLOATS_PER_BLOCK // floats_per_step, 1, _LONGEST_BLOCK))


class Sampler(ABC):
    """A stream of blocks for the agents of this process."""

    name: str
    agents: list
    features: FeatureMap
    block: int
    copies = 1  # of a vector env, among which the steps are shared out
    compiled = False
    has_episodes = True
    repeats_exactly = True
    available: int | None = None

    def checked_steps(self, steps: int | None) -> int:
        """How many steps to take: by default all of a log, or `DEFAULT_STEPS` of an env."""
        if self.available == 0:
            raise ValueError("the data holds no steps")
        if steps is None:
            return self.available or DEFAULT_STEPS
        steps = checks.whole_number("steps", steps)
        if steps > (self.available or steps):
            raise ValueError(f"steps is {steps:,}, but the data holds only {self.available:,}")
        return steps

    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """What tells this problem from others, the same on all ranks."""

    @abstractmethod
    def open(self, steps: int, saved: dict[str, Any] | None) -> None:
        """Get ready to give `steps` steps in all, going on from a saved `state` if there is one."""

    @abstractmethod
    def blocks(self, steps: int) -> Iterator[Block]:
        """The next `steps` steps, or on the first call perhaps more, in pieces."""

    @abstractmethod
    def new_starts(self) -> Iterator[Starts]:
        """The start states that have not been reported yet."""

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """What a resumed run needs."""


class LogSampler(Sampler):
    """`Transitions` in memory. Under MPI each rank has its own agents' columns."""

    name = "transitions"

    def __init__(self, data: Transitions, ranks: Ranks) -> None:
        self._data, self._done, self._starts_reported = data, 0, False
        self.agents = [f"agent_{i}" for i in range(sum(ranks.gather(data.n_agents)))]
        q = data.n_features
        self.features = data.feature_map or IdentityMap(
            Layout.of(spaces.Box(-np.inf, np.inf, (q,)))
        )
        self.block = _LONGEST_BLOCK
        self._ranks, self.available = ranks, len(data)

    def identity(self) -> dict[str, Any]:
        """What tells this data from other data, the same on all ranks."""
        own = fingerprint({**vars(self._data), "feature_map": None})
        return {"data": fingerprint(self._ranks.gather(own))}

    def open(self, steps: int, saved: dict[str, Any] | None) -> None:
        """Get ready to give `steps` steps in all."""
        if saved is not None:
            self._done, self._starts_reported = saved["done"], True

    def blocks(self, steps: int) -> Iterator[Block]:
        """The next `steps` steps."""
        part = self._data[self._done : self._done + steps]
        self._done += steps
        yield Block(part, part.terminated | part.truncated, None)

    def new_starts(self) -> Iterator[Starts]:
        """All start states, the first time."""
        data = self._data
        if not self._starts_reported:
            self._starts_reported = True
            first = np.roll(data.terminated | data.truncated, 1, axis=0)
            first[0] = True
            rows = data.features[first] if data.start_features is None else data.start_features
            # With per-agent trajectories, all ranks must average over the same start states.
            for part in self._ranks.gather(rows) if not data.shared else [rows]:
                yield Starts(part)

    def state(self) -> dict[str, Any]:
        """How far the data has been read."""
        return {"done": self._done}
