"""Errors and coverage, which the tests bound and the benchmarks print."""

import warnings

import numpy as np
from problems import GRID, STEPS, Problem, central_lstd, learned, make, slow_walk

from dgtd_learners import (
    DGTD,
    AutoDGTD,
    DistributedLSTD,
    DivergenceError,
    EvaluationWarning,
    Tabular,
    evaluate,
)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def accuracy_cell(problem, gamma, seeds=range(5), steps=STEPS):
    """Root mean square errors, and DistributedLSTD's largest distance from centralised LSTD."""
    truth, network, rows = problem.truth(gamma), problem.network(), []
    for seed in seeds:
        data = problem.data(seed, steps)
        settings = network, data.n_features, gamma
        limit = central_lstd(data, gamma)
        try:
            printed = truth.error(learned(DGTD(*settings), data))
        except DivergenceError:
            printed = np.inf
        gap = (learned(DistributedLSTD(*settings), data) - limit) @ truth.features.T
        auto = truth.error(learned(AutoDGTD(*settings), data))
        rows.append(
            (truth.error(limit), auto, printed, np.abs(gap).max() / np.abs(truth.values).max())
        )
    limit, auto, printed, gap = np.transpose(rows)
    return {"limit": rms(limit), "auto": rms(auto), "dgtd": rms(printed), "lstd_gap": gap.max()}


def preconditioned_error(problem, gamma, steps):
    """The root mean square error of DGTD with `step_size="auto"`, over 5 seeds."""
    truth, errors = problem.truth(gamma), []
    for seed in range(5):
        data = problem.data(seed, steps)
        learner = DGTD(problem.network(), data.n_features, gamma, "auto")
        errors.append(truth.error(learned(learner, data)))
    return rms(errors)


FAILURE_PROBLEMS = {name: GRID[name] for name in ("Garnet, ring of 20", "Example 2")}
CONDITIONS = {
    "sound": ({}, None),
    "30% down": ({"drop": 0.3}, None),
    "gossip": ({"gossip": True}, None),
    "agent 1 silent for the first half": ({"silent": {1: (0, 25_000)}}, None),
    "a round a step": ({}, 1),
    "a round in 20": ({}, 20),
}


def failure_errors(problem, conditions, gamma=0.9):
    """For each condition, the root mean square error of 5 seeds and the mean floats sent."""
    truth, found = problem.truth(gamma), {name: [] for name in conditions}
    for seed in range(5):
        data = problem.data(seed)
        for name in conditions:
            links, every = CONDITIONS[name]
            network = problem.network(**links, seed=seed)
            learner = AutoDGTD(network, data.n_features, gamma, communicate_every=every)
            found[name].append((truth.error(learned(learner, data)), learner.floats_sent))
    return {
        name: (rms(np.array(runs)[:, 0]), np.mean(runs, axis=0)[1]) for name, runs in found.items()
    }


INTERVAL_CASES = {
    "Fast: StockTrading, γ = 0.9": (Problem(make("StockTrading"), None, "ring"), {"gamma": 0.9}),
    "Slow: walk on 100 states, γ = 0.99": (slow_walk(features=Tabular()), {"gamma": 0.99}),
    "Slow, 11 RBFs": (slow_walk(), {"gamma": 0.99}),
    "Episodic: RandomWalk, γ = 1": (Problem(make("RandomWalk"), None, "ring"), {"gamma": 1.0}),
    "Stopped by rtol = 0.01: RandomWalk": (
        Problem(make("RandomWalk"), None, "ring"),
        {"gamma": 1.0, "rtol": 0.01, "steps": 1_000_000},
    ),
}


def seeded_run(problem, settings, seed):
    arguments = {"steps": 50_000, "features": problem.features, "graph": problem.graph, **settings}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EvaluationWarning)
        return evaluate(problem.env, seed=seed, **arguments)


def coverage(problem, settings, seeds):
    """The share of intervals that hold the answer, and their median relative half-width."""
    answer = problem.truth(settings["gamma"]).start_value
    low, high = np.transpose([seeded_run(problem, settings, seed).interval for seed in seeds])
    return np.mean((low <= answer) & (answer <= high)), np.median(high - low) / 2 / abs(answer)
