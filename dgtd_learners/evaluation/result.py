"""What `evaluate` returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dgtd_learners import storage
from dgtd_learners.aliases import Content, FilePath, Floats, Observation
from dgtd_learners.collection.samplers import restored_features
from dgtd_learners.evaluation.fields import PLAIN, Fields

if TYPE_CHECKING:
    from matplotlib.figure import Figure

StateFunction: TypeAlias = Callable[[Observation], ArrayLike]

_PAIRS = ("interval", "projected_interval", "monte_carlo_interval")


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Fields):
    """N agents' estimates of the team's value function, with q features.

    Attributes:
        env, method, gamma, lam, seed, time_limit, hops: What was run.
        steps: Env steps taken.
        agents: The N names, in the order of the rows below.
        start_value: (N,) each agent's estimate of the team's value, averaged over start states.
        interval: (low, high): 95% for it, widened if need be to hold every agent's estimate.
        interval_for: What value that is, in plain words. With a least-squares method it is the
            policy's true value whatever the features, unless this says otherwise.
        own_start_value: (N,) each agent's value of its own reward; NaN where that is kept private.
        weights: (N, q) each agent's estimate of the team's value function. With `hops`, of the
            value of its own reward, on the features of its own neighbourhood.
        projected_start_value, projected_interval: What the weights alone give. This interval
            covers sampling error, and not the features' bias.
        converged: False if more steps, more messages or another method are called for.
        warnings: Every reason to doubt the result.
        disagreement: The largest distance of an agent's values from their mean, relative to it.
        exact_start_value: The true value, if the model is known and small; else `None`.
        error: Then also the worst agent's ‖Φ(w_i - w*)‖_D / ‖Φw*‖_D.
        monte_carlo, monte_carlo_interval: The plain mean of the episodes' discounted returns.
            `None` off policy, or without enough whole episodes.
        effective_sample_size: (Σρ)² / Σρ² off policy; else `None`.
        rounds, floats_sent: The learner's traffic, with the closing rounds of agreement.
        interval_floats: The further floats sent for the interval, the history and the warnings.
        compiled: Whether the env was sampled in compiled code.
        resumed_at: The step of the checkpoint that the run resumed from, or 0.
        interrupted: Whether Ctrl-C ended the run.
        seconds: How long it took.
        history: Arrays with a row per mark: "steps", "floats_sent", "disagreement", "error",
            "start_value" and "weights". The last two show the indices in "agents" (up to 20)
            and "features" (up to 12).
        adjacency: (N, N) sparse: the graph.
        features: The feature map: call it on a state to get (q,).
    """

    def __repr__(self) -> str:
        n = len(self.agents)
        lines = [
            f"Evaluation of {self.env}: {n:,} agent{'s' * (n > 1)}, {self.method}, "
            f"gamma {self.gamma:g}, {self.steps:,} steps",
            f"  start value {in_words(self.start_value, self.interval)}",
            f"  for {self.interval_for}",
        ]
        if self.exact_start_value is not None:
            lines.append(f"  exact {self.exact_start_value:.6g}")
        return "\n".join(lines + [f"  warning: {text}" for text in self.warnings])

    def value(self, state: Observation) -> Floats:
        """(N,): what each agent's weights give in `state`.

        That is its estimate of the team's value, or with `hops` of its own reward's, whose mean
        over agents is the team's.
        """
        features = self.features(state)
        return self.weights @ features if features.ndim == 1 else (self.weights * features).sum(1)

    def to_dict(self) -> dict[str, Any]:
        """The attributes as JSON values, but for `history`, `adjacency` and `features`.

        An infinite bound or a hidden value is `None`.
        """
        values = {name: getattr(self, name) for name in PLAIN}
        return {
            k: as_json(v) if isinstance(v, np.ndarray | tuple) else v for k, v in values.items()
        }

    def plot(self, path: FilePath | None = None) -> "Figure":
        """Draw the weights, the start value, the errors and the graph; save to `path` if given."""
        from dgtd_learners.evaluation.plots import draw_evaluation

        return draw_evaluation(self, path)

    def to_content(self) -> Content:
        """The fields of a file."""
        fields = {name: getattr(self, name) for name in (*PLAIN, "history", "adjacency")}
        return {**fields, "features": self.features.to_content()}

    @classmethod
    def from_content(cls, content: Content, features: StateFunction | None) -> "Evaluation":
        """The inverse of `to_content`."""
        fields = {name: content[name] for name in (*PLAIN, "history", "adjacency")}
        fields |= {name: fields[name] and tuple(fields[name]) for name in _PAIRS}
        return cls(**fields, features=restored_features(content["features"], features))

    def save(self, path: FilePath) -> None:
        """Write a versioned `.npz` file."""
        storage.save(path, "evaluation", self.to_content())

    @classmethod
    def load(cls, path: FilePath, features: StateFunction | None = None) -> "Evaluation":
        """Read a file written by `save`.

        A file holds no code. If the features were a function of a continuous state, pass it as
        `features` to make `value` work again.
        """
        with storage.reading(path, "evaluation") as content:
            return cls.from_content(content, features)


def as_json(numbers: ArrayLike) -> list:
    """Nested lists, with `None` for what is not finite."""
    array = np.asarray(numbers, dtype=float)
    return np.ma.masked_invalid(array).tolist()


def in_words(values: Floats, interval: tuple[float, float]) -> str:
    """The agents' estimates and their interval, to the digits that mean something."""
    (low, high), value = interval, float(values.mean())
    digits = 6
    if 0 < high - low < np.inf and value:
        digits = int(np.clip(np.ceil(np.log10(abs(value) / (high - low))) + 2, 3, 8))
    return f"{value:.{digits}g}, 95% interval {low:.{digits}g} to {high:.{digits}g}"
