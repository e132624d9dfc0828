"""How often the 95% interval holds the exact answer."""

import warnings

import numpy as np
from problems import Problem, make, slow_walk
from report import percent, table

from dgtd_learners import EvaluationWarning, Tabular, evaluate

CASES = {
    "Fast: StockTrading, γ = 0.9": (Problem(make("StockTrading"), None, "ring"), {"gamma": 0.9}),
    "Slow: walk on 100 states, γ = 0.99": (slow_walk(features=Tabular()), {"gamma": 0.99}),
    "Slow, 11 RBFs": (slow_walk(), {"gamma": 0.99}),
    "Episodic: RandomWalk, γ = 1": (Problem(make("RandomWalk"), None, "ring"), {"gamma": 1.0}),
    "Stopped by rtol = 0.01: RandomWalk": (
        Problem(make("RandomWalk"), None, "ring"),
        {"gamma": 1.0, "rtol": 0.01, "steps": 1_000_000},
    ),
}


def coverage(problem, settings, seeds):
    """The share of intervals that hold the answer, and their median relative half-width."""
    answer = problem.truth(settings["gamma"]).start_value
    arguments = {"steps": 50_000, "features": problem.features, "graph": problem.graph, **settings}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EvaluationWarning)
        intervals = [evaluate(problem.env, seed=seed, **arguments).interval for seed in seeds]
    low, high = np.transpose(intervals)
    return np.mean((low <= answer) & (answer <= high)), np.median(high - low) / 2 / abs(answer)


def rows():
    for name, case in CASES.items():
        held, width = coverage(*case, range(200))
        yield name, f"{held:.1%}", percent(width)


if __name__ == "__main__":
    table("Interval", ("chain", "held, of 200 seeds", "half-width"), rows())
