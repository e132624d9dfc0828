"""The stages of `evaluate`: set up, sample, report."""

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dgtd_envs import checks
from dgtd_learners import console, storage
from dgtd_learners.collection.live import PILOT_STEPS, EnvSampler
from dgtd_learners.collection.samplers import Sampler
from dgtd_learners.environments import identity
from dgtd_learners.evaluation import diagnosis, methods
from dgtd_learners.evaluation.checkpoint import Checkpoint
from dgtd_learners.evaluation.result import Evaluation
from dgtd_learners.evaluation.run import Run
from dgtd_learners.fingerprint import fingerprint
from dgtd_learners.networks import network
from dgtd_learners.networks.ranks import Ranks
from dgtd_learners.solutions.exact import ExactSolution, has_model

# Above this many states or features, the exact answer could take longer than the estimate.
_LARGEST_REFERENCE = 2000


@dataclass(frozen=True)
class Settings:
    """The arguments of `evaluate` that say how to learn, and for how long."""

    gamma: float
    lam: float
    method: str
    options: dict[str, Any]
    steps: int | None
    rtol: float | None
    seed: int
    checkpoint: storage.FilePath | None

    def checked(self) -> "Settings":
        """The same, with plain numbers."""
        methods.check_options(self.method, self.options)
        return replace(
            self,
            gamma=checks.real_number("gamma", self.gamma, 0, 1),
            lam=checks.real_number("lam", self.lam, 0, 1),
            rtol=None if self.rtol is None else checks.positive_number("rtol", self.rtol),
            seed=checks.whole_number("seed", self.seed, 0),
        )


class Job:
    """One evaluation, set up and perhaps resumed."""

    def __init__(self, sampler: Sampler, graph: Any, settings: Settings, ranks: Ranks) -> None:
        self._began = time.perf_counter()
        self._sampler, self._settings, self._ranks = sampler, settings, ranks
        self._steps = sampler.checked_steps(settings.steps)
        self._network = network.resolve(graph, sampler.agents)
        self._checkpoint, self._notes, self._interrupted = None, [], False
        if ranks.size > 1 or settings.checkpoint is not None:
            problem = self._problem()
            lengths = {"steps": self._steps, "rtol": settings.rtol}
            ranks.require_equal(
                {**problem, **lengths, "checkpoint": settings.checkpoint is not None}
            )
            if settings.checkpoint is not None:
                self._checkpoint = Checkpoint(settings.checkpoint, ranks, problem)
        saved = self._checkpoint.load() if self._checkpoint else None
        if saved and saved["feed"]["done"] > self._steps:
            raise ValueError(
                f"{settings.checkpoint} already holds {saved['feed']['done']:,} steps, more than "
                f"steps = {self._steps:,}; raise steps, or use another path"
            )
        sampler.open(self._steps, saved and saved["feed"])
        learner = methods.METHODS[settings.method](
            self._network,
            sampler.features.n_features,
            settings.gamma,
            lam=settings.lam,
            **self._options(),
        )
        self._run = Run(sampler, learner, self._reference())
        self._resumed_at = 0
        if saved:
            self._run.restore(saved["run"])
            self._resumed_at = learner.steps
            if not sampler.repeats_exactly and learner.steps < self._steps:
                self._notes.append(
                    f"resumed after step {learner.steps:,} at a new episode, as this env's "
                    "position cannot be saved. The result is sound, but not an unbroken run's."
                )

    def _problem(self) -> dict[str, Any]:
        settings = self._settings
        links = {**network.to_content(self._network), "mpi": None}
        return {
            **{name: getattr(settings, name) for name in ("gamma", "lam", "method", "seed")},
            **self._sampler.identity(),
            "graph": fingerprint(links),
            "options": identity.of_value(settings.options),
        }

    def _options(self) -> dict[str, Any]:
        """The learner's options, with the task's own initial weights if it has any."""
        sampler, options = self._sampler, self._settings.options
        start = sampler.simulation.task_initial_weights if isinstance(sampler, EnvSampler) else None
        if start is None or "initial" not in methods.options_of(self._settings.method):
            return options
        return {"initial": {"w": start}, **options}

    def _reference(self) -> ExactSolution | None:
        """The exact answer, where the model is known and small."""
        sampler, settings = self._sampler, self._settings
        if (
            not isinstance(sampler, EnvSampler)
            or sampler.simulation.separate
            or not has_model(sampler.environment)
        ):
            return None
        target, behavior = sampler.simulation.team_policies[0]
        # Extra calls would disturb a function that has randomness or memory of its own.
        if target.has_functions or (behavior and behavior.has_functions):
            return None
        if (
            max(sampler.environment.layout.n_states or np.inf, sampler.features.n_features)
            > _LARGEST_REFERENCE
        ):
            return None
        return ExactSolution(
            sampler.environment, target, behavior, sampler.features, settings.gamma, settings.lam
        )

    def sample(self, progress: bool | None) -> None:
        """Learn until the steps run out, the interval is tight, or Ctrl-C is pressed."""
        run, rtol = self._run, self._settings.rtol
        shown = progress if self._ranks.rank == 0 else False
        with (
            console.deferred_interrupt() as interrupt,
            console.progress_bar(self._sampler.name, self._steps, shown) as show,
        ):
            while (done := run.learner.steps) < self._steps and not self._interrupted:
                if rtol is not None and done >= PILOT_STEPS and run.is_tight(rtol):
                    break
                last = self._steps if rtol is None else min(self._steps, run.next_mark)
                run.advance(min(self._sampler.block, last - done))
                show(run.learner.steps)
                due = self._checkpoint is not None and self._checkpoint.is_due()
                votes = self._ranks.gather((interrupt.is_set(), due))
                self._interrupted = any(stop for stop, _ in votes)
                if votes[0][1]:
                    self._save()
            self._save()
        self._interrupted &= run.learner.steps < self._steps

    def _save(self) -> None:
        if self._checkpoint is not None:
            self._checkpoint.save({"feed": self._sampler.state(), "run": self._run.state()})

    def report(self) -> Evaluation:
        """Let the agents agree, and judge the result."""
        run, settings, gather = self._run, self._settings, self._ranks.gather
        terminates = all(gather(run.coverage.terminations))
        checks.episodes_terminate(settings.gamma, terminates, run.learner.steps)
        weights, estimate = run.finish()
        unconverged = list(diagnosis.convergence(run, weights, estimate, settings.rtol))
        notes = [*self._notes, *unconverged, *diagnosis.bias(run, weights, estimate)]
        if self._interrupted:
            saved = f" Run again to resume from {settings.checkpoint}." if self._checkpoint else ""
            notes.insert(
                0, f"interrupted after {run.learner.steps:,} of {self._steps:,} steps.{saved}"
            )
        sampled, history = run.returns.estimate(weights.mean(axis=0)), run.history.arrays()
        sizes = gather(run.coverage.effective_sample_size)
        return Evaluation(
            env=self._sampler.name,
            method=settings.method,
            gamma=settings.gamma,
            lam=settings.lam,
            seed=settings.seed,
            steps=run.learner.steps,
            agents=[str(agent) for agent in self._sampler.agents],
            weights=weights,
            start_value=weights @ run.starts.mean,
            interval=run.covering(estimate, weights)[:2],
            converged=not unconverged,
            warnings=notes,
            disagreement=float(history["disagreement"][-1]),
            exact_start_value=run.truth.start_value if run.truth else None,
            error=float(history["error"][-1]) if run.truth else None,
            monte_carlo=sampled and sampled[0],
            monte_carlo_interval=sampled and (sampled[0] - sampled[1], sampled[0] + sampled[1]),
            effective_sample_size=None if sizes[0] is None else min(sizes),
            rounds=run.learner.rounds,
            floats_sent=int(history["floats_sent"][-1]),
            interval_floats=sum(gather(run.interval_floats)),
            compiled=self._sampler.compiled,
            resumed_at=self._resumed_at,
            interrupted=self._interrupted,
            seconds=time.perf_counter() - self._began,
            history=history,
            adjacency=network.union(self._network.graph),
            features=self._sampler.features,
        )
