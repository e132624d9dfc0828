"""AutoDGTD on links that fail, and with few rounds."""

import numpy as np
from problems import GRID, learned
from report import percent, rms, table

from dgtd_learners import AutoDGTD

PROBLEMS = {name: GRID[name] for name in ("Garnet, ring of 20", "Example 2")}
CONDITIONS = {
    "sound": ({}, None),
    "30% down": ({"drop": 0.3}, None),
    "gossip": ({"gossip": True}, None),
    "agent 1 silent for the first half": ({"silent": {1: (0, 25_000)}}, None),
    "a round a step": ({}, 1),
    "a round in 20": ({}, 20),
}


def errors(problem, conditions, gamma=0.9):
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


if __name__ == "__main__":
    columns = [errors(build(), CONDITIONS) for build in PROBLEMS.values()]
    rows = [
        (
            name,
            *(percent(c[name][0]) for c in columns),
            f"{columns[0][name][1]:,.0f}",
        )
        for name in CONDITIONS
    ]
    table("Failing links", ("links", *PROBLEMS, "floats sent on the ring"), rows)
