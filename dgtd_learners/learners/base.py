"""The interface that all learners share."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from dgtd_envs import checks
from dgtd_learners import console, storage
from dgtd_learners.errors import DivergenceError
from dgtd_learners.fingerprint import fingerprint
from dgtd_learners.kernels.samples import Samples
from dgtd_learners.learners import packing
from dgtd_learners.networks import network, shards
from dgtd_learners.networks.exchange import Exchange
from dgtd_learners.networks.network import ranks_for
from dgtd_learners.transitions import Transitions


class Learner(ABC):
    """N agents on a graph, each learning q weights for the value of their mean reward.

    Under MPI a learner holds only the agents in `agents`, and N below is their number.

    Args:
        graph: A networkx graph, an (N, N) adjacency matrix or a `Network`. Nodes 0 to N - 1 are
            those agents; other labels are taken in the graph's node order.
        n_features: q.
        gamma: The discount, from 0 to 1. It may be 1 only if episodes terminate.
        lam: The decay λ of eligibility traces, from 0 to 1.
        communicate_every: Steps per round of messages.

    Attributes:
        steps: Steps consumed.
        agents: The range of agents in this process.
    """

    _mixing_weights: ClassVar[bool] = True
    _undoes_bad_steps: ClassVar[bool] = False

    def __init__(
        self,
        graph: Any,
        n_features: int,
        gamma: float,
        *,
        lam: float = 0.0,
        communicate_every: int = 1,
    ) -> None:
        self.n_features = checks.whole_number("n_features", n_features)
        self.gamma = checks.real_number("gamma", gamma, 0, 1)
        self.lam = checks.real_number("lam", lam, 0, 1)
        self._exchange = self._connect(graph, communicate_every)
        self.agents = self._exchange.agents
        checks.fits_in_memory(
            f"the state of {len(self.agents):,} agents with {self.n_features:,} features",
            8 * len(self.agents) * self.n_features,
            "use fewer features, or more MPI ranks",
        )
        self.steps = 0
        self._shared: bool | None = None

    def _connect(self, graph: Any, every: int) -> Exchange:
        return Exchange(network.resolve(graph), every, self._mixing_weights)

    @property
    @abstractmethod
    def weights(self) -> NDArray[np.float64]:
        """(N, q): each agent's own estimate."""

    @property
    def rounds(self) -> int:
        """Rounds of messages so far."""
        return self._exchange.rounds

    @property
    def floats_sent(self) -> int:
        """Floats sent so far, summed over agents and neighbours."""
        return self._exchange.floats_sent

    def update(self, batch: Transitions) -> None:
        """Learn from the next steps. How the data is cut into calls changes nothing."""
        if not isinstance(batch, Transitions):
            raise TypeError(f"batch must be Transitions, got {type(batch).__name__}")
        if (batch.n_agents, batch.n_features) != (len(self.agents), self.n_features):
            raise ValueError(
                f"batch has rewards of {batch.n_agents} agents and {batch.n_features} features, "
                f"but the learner holds {len(self.agents)} agents and {self.n_features} features"
            )
        if len(batch) == 0:
            return
        if not self._undoes_bad_steps:
            batch._check_again()
        if self.steps == 0:
            self._begin(batch.shared)
        elif batch.shared != self._shared and len(self.agents) > 1:
            raise ValueError(
                "batch mixes a shared trajectory (T, q) with per-agent ones (T, N, q); keep to "
                "the form of the first batch"
            )
        with console.deferred_interrupt() as interrupt:
            try:
                self._learn(packing.to_samples(batch))
            except DivergenceError:
                batch._check_again()
                raise
            self.steps += len(batch)
        if interrupt.is_set():  # only now, when the state is whole again
            raise KeyboardInterrupt

    def _begin(self, shared: bool) -> None:
        if self._exchange.ranks.size > 1:
            settings = {
                k: v if np.isscalar(v) else fingerprint(v) for k, v in self._settings().items()
            }
            self._exchange.ranks.require_equal({"learner": type(self).__name__, **settings})
        self._allocate(shared)
        self._shared = shared

    @abstractmethod
    def _allocate(self, shared: bool) -> None:
        """Make the state that depends on whether the trajectory is shared."""

    @abstractmethod
    def _learn(self, samples: Samples) -> None:
        """Consume `samples`, or raise and change nothing."""

    @abstractmethod
    def _arrays(self) -> dict[str, NDArray]:
        """The live arrays that make up the state, once `_allocate` has run."""

    def _settings(self) -> dict[str, Any]:
        """The constructor's arguments, ready to save."""
        return {
            "graph": network.to_content(self._exchange.network),
            "n_features": self.n_features,
            "gamma": self.gamma,
            "lam": self.lam,
            "communicate_every": self._exchange.every,
        }

    def _state(self) -> dict[str, Any]:
        arrays = self._arrays() if self.steps else {}
        counters = self._exchange.counters
        return {"steps": self.steps, "shared": self._shared, "counters": counters, **arrays}

    def _restore(self, state: dict[str, Any]) -> None:
        if state["steps"]:
            self._begin(state["shared"])
            packing.fill(self._arrays(), state)
        self.steps = state["steps"]
        self._exchange.counters[:] = state["counters"]

    def save(self, path: storage.FilePath) -> None:
        """Write the whole state to a versioned `.npz` file. Under MPI, call it on every rank."""
        content = {"settings": self._settings(), "state": self._state()}
        shards.save(self._exchange.ranks, path, type(self).__name__, content)

    @classmethod
    def load(cls, path: storage.FilePath, *, mpi: bool = False, step_size: Any = None) -> Self:
        """Read what `save` wrote; learning goes on exactly as if it had not stopped.

        A file holds no code, so a `step_size` that was a function must be given again.
        """
        with shards.reading(ranks_for(mpi), path, cls.__name__) as content:
            settings = dict(content["settings"])
            if "graph" in settings:
                settings["graph"] = network.from_content({**settings["graph"], "mpi": mpi})
            was_function = isinstance(settings.get("step_size"), dict)
            if was_function != callable(step_size) or not (was_function or step_size is None):
                raise ValueError(
                    f"{path} was saved with a step_size function; pass it to load() again"
                    if was_function
                    else f"{path} needs no step_size"
                )
            learner = cls(**{**settings, "step_size": step_size} if was_function else settings)
            if was_function and not np.allclose(
                learner._settings()["step_size"]["probe"], settings["step_size"]["probe"], 1e-12, 0
            ):
                raise ValueError(f"step_size is not the function that {path} was saved with")
            learner._restore(content["state"])
        return learner
