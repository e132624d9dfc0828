"""What the learners with a step size have in common."""

import copy
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from dgtd_envs import checks
from dgtd_learners.aliases import Content, Floats
from dgtd_learners.errors import DivergenceError
from dgtd_learners.kernels.gradient import Job, Preconditioned, consensus
from dgtd_learners.kernels.machine.simd import padded, widest, zero_rows
from dgtd_learners.kernels.samples import Samples
from dgtd_learners.learners import packing
from dgtd_learners.learners.base import Learner
from dgtd_learners.learners.preconditioner import Preconditioner
from dgtd_learners.learners.step_sizes import StepSize, step_sizes, to_content
from dgtd_learners.networks.exchange import Exchange
from dgtd_learners.storage import Checkpointable
from dgtd_learners.transitions import Transitions

T = TypeVar("T")

# No stable run takes a variable this far beyond its rewards and initial values.
_BLOWN_UP = 1e15


@dataclass(eq=False, repr=False)
class GradientLearner(Learner):
    """A learner that takes one step of size α_k per sample.

    `Job` in `kernels/gradient.py` says how `_private` and `_messages` hold the variables.
    """

    step_size: StepSize = None
    _: KW_ONLY
    initial: Mapping[str, ArrayLike] | None = None

    saved: ClassVar = {key: f"_{key}" for key in ("private", "messages", "scale")} | packing.CURSOR
    _variables: ClassVar[tuple[str, ...]]
    _mixing: ClassVar[bool] = True
    _message_vectors: ClassVar[int] = 1
    _other_remedy: ClassVar[str] = ""
    _ceiling = np.inf  # the largest step size that the exchange alone can bear
    _limits = np.zeros((0, 2, 0))  # the boxes, as the kernels take them; none by default

    def __post_init__(self) -> None:
        super().__post_init__()
        q, every, step_size = self.n_features, self.communicate_every or 1, self.step_size
        self._auto = isinstance(step_size, str)
        if self._auto and step_size != "auto":
            raise ValueError(f'step_size must be a number, a function or "auto", got {step_size!r}')
        if not (step_size is None or self._auto or callable(step_size)):
            self.step_size = checks.positive_number("step_size", step_size)
        mixing = self._mixing or self._auto
        self._endpoint: Exchange = Exchange(self._network, q, self._message_vectors, every, mixing)
        self._preconditioner: Preconditioner | None = None
        if self._auto:
            self.saved = {**self.saved, "preconditioner": "_preconditioner"}  # type: ignore[misc]
        self._private = zero_rows(len(self.agents), 2 * padded(q))
        self._messages = self._endpoint.message_buffers()
        self._initial: dict[str, Floats] = {}
        for name, value in self._by_variable("initial", self.initial).items():
            array = self._initial[name] = checks.finite_array(f"initial[{name!r}]", value).copy()
            if array.shape not in ((), (q,), (self._n_agents, q)):
                raise ValueError(
                    f"initial[{name!r}] must be a number or have shape ({q},) or "
                    f"({self._n_agents}, {q}); got {array.shape}"
                )
        self.initial = self._initial
        self._start_afresh(0)
        self._scale = np.array([max([1.0, *(np.abs(a).max() for a in self._initial.values())])])

    def _by_variable(self, argument: str, given: Mapping[str, T] | None) -> Mapping[str, T]:
        if given is not None and not isinstance(given, Mapping):
            raise TypeError(f"{argument} must be a dict with keys among {self._variables}")
        for name in given or {}:
            checks.one_of(f"each key of {argument}", name, self._variables)
        return given or {}

    def _start_afresh(self, step: int) -> None:
        """Give the variables their initial values, as of `step`."""
        self._private[:] = self._messages[:] = 0.0
        for name, array in self._initial.items():
            for home in {"v": ("v", "v + mu"), "mu": ("v + mu",)}.get(name, (name,)):
                self._view(home, step)[:] += array[self.agents] if array.ndim == 2 else array

    def _view(self, name: str, step: int | None = None) -> Floats:
        """The live (n, q) values of "theta", "v", "w" or "v + mu", by default as of now."""
        parity = (self.steps if step is None else step) & 1
        rows = self._private if name in ("theta", "v") else self._messages[parity]
        first = 0 if name in ("theta", "w") else padded(self.n_features)
        return rows[: len(self.agents), first : first + self.n_features]

    @property
    def weights(self) -> Floats:
        """(N, q): each agent's w, or with `step_size="auto"` its Polyak average."""
        average = self._preconditioner.average(self.steps) if self._preconditioner else None
        return self._view("w").copy() if average is None else average

    def _job(self, samples: Samples, done: int, alphas: Floats) -> Job:
        """The steps after the first `done`, where `samples` are those of the batch under way."""
        variables, links = (self._private, self._messages, self._limits), self._endpoint.links
        used, span = done - self.steps, widest(self.n_features)
        return Job(*variables, links, samples, self._cursor, done, used, alphas, span)

    def _run(self, job: Job, auto: Preconditioned) -> None:
        """Call the kernel. By default it averages the neighbours' w, and adds a local step."""
        consensus(job, auto, "theta" in self._variables)

    def _allocate(self, batch: Transitions | None) -> None:
        self._cursor = packing.new_cursor(self._shape)
        if self._auto:
            gradient = "theta" in self._variables
            self._preconditioner = Preconditioner(self._shape, self._n_agents, gradient)

    def cut_traces(self) -> None:
        """Say that the next step does not follow from the last one."""
        if self.steps:
            self._cursor.carry[:] = 0.0

    def _restore_learned(self, learned: Content) -> None:
        self._allocate(None)
        super()._restore_learned(learned)

    def _learn(self, batch: Transitions) -> None:
        before = copy.deepcopy(Checkpointable.state_dict(self))
        traffic = {"counters": self._endpoint.counters.copy()}
        if self._preconditioner:
            batch.check()  # a bad feature would spoil the matrices
            fault = self._take_preconditioned_steps(packing.to_samples(batch), self._preconditioner)
        else:
            fault = self._take_steps(packing.to_samples(batch))
        if fault:
            super()._restore_learned(before)
            self._endpoint.load_state_dict(traffic)
            batch.check()  # bad data is the likelier cause, and costs a pass to rule out
            raise DivergenceError(
                f"{type(self).__name__} diverged within steps {self.steps + 1} to "
                f"{self.steps + len(batch)}, {fault}, or use AutoDGTD (method 'auto-dgtd'), which "
                f"has no step size.{self._other_remedy}"
            )

    def _largest(self, step: int) -> float:
        newest = self._messages[step & 1, : len(self.agents)]
        return np.max([(part.max(), -part.min()) for part in (self._private, newest)])

    def _take_steps(self, samples: Samples) -> str | None:
        """Take the printed steps, and say what to do if they diverge."""
        alphas = step_sizes(self.step_size, self.steps, len(samples.rewards), self._ceiling)
        self._run(self._job(samples, self.steps, alphas), None)
        largest = self._largest(self.steps + len(alphas))
        if largest > _BLOWN_UP * self._scale[0]:  # seldom, so the rewards are seldom read twice
            self._scale[0] = max(self._scale[0], np.abs(samples.rewards).max())
        if largest / _BLOWN_UP <= self._scale[0] < np.inf:
            return None
        too_large = self._ceiling < alphas.max()
        hint = f" (this graph needs about {self._ceiling:.2g} or less)" if too_large else ""
        return (
            f"with step sizes up to {alphas.max():.3g}. Lower step_size{hint}, pass "
            'step_size="auto", scale the features to about 1'
        )

    def _take_preconditioned_steps(self, samples: Samples, auto: Preconditioner) -> str | None:
        """Take the steps epoch by epoch, and say what to do if they diverge."""
        # Mixing weights keep L's spectrum below 1, which bears α = ¼ while the links are up.
        alpha = self._endpoint.failures.availability() / (4 * (self.communicate_every or 1))
        done, last = self.steps, self.steps + len(samples.rewards)
        while done < last:
            job = self._job(samples, done, np.full(auto.steps_at_once(done, last), alpha))
            self._run(job, (auto.directions(job), auto.totals))
            done += len(job.alphas)
            if done == auto.end and auto.next_epoch(self._comm):
                self._start_afresh(done)
        if np.isfinite(self._largest(done)):
            return None
        return "in spite of its automatic steps. Lower lam"

    def _settings(self) -> dict[str, object]:
        return super()._settings() | {"step_size": to_content(self.step_size)}
