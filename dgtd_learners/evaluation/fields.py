"""The data of an `Evaluation`, whose docstring says what each field means."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dgtd_learners.aliases import Floats
from dgtd_learners.features.maps import FeatureMap

# The fields of a file and of `to_dict`, under names that never change.
PLAIN = (
    *("env", "method", "gamma", "lam", "seed", "steps", "agents", "time_limit", "hops"),
    *("start_value", "interval", "interval_for", "own_start_value", "converged", "warnings"),
    *("weights", "projected_start_value", "projected_interval", "disagreement"),
    *("exact_start_value", "error", "monte_carlo", "monte_carlo_interval", "effective_sample_size"),
    *(
        "rounds",
        "floats_sent",
        "interval_floats",
        "compiled",
        "resumed_at",
        "interrupted",
        "seconds",
    ),
)


@dataclass(frozen=True, eq=False, repr=False)
class Fields:
    """What is saved and drawn."""

    env: str
    method: str
    gamma: float
    lam: float
    seed: int
    steps: int
    agents: list[str]
    weights: Floats
    start_value: Floats
    interval: tuple[float, float]
    converged: bool
    warnings: list[str]
    disagreement: float
    exact_start_value: float | None
    error: float | None
    monte_carlo: float | None
    monte_carlo_interval: tuple[float, float] | None
    effective_sample_size: float | None
    rounds: int
    floats_sent: int
    interval_floats: int
    compiled: bool
    resumed_at: int
    interrupted: bool
    seconds: float
    history: dict[str, NDArray]
    adjacency: sparse.csr_array
    features: FeatureMap
    interval_for: str = ""
    projected_start_value: Floats = field(default_factory=lambda: np.zeros(0))
    projected_interval: tuple[float, float] = (-np.inf, np.inf)
    own_start_value: Floats = field(default_factory=lambda: np.zeros(0))
    time_limit: str = "bootstrap"
    hops: int | None = None
