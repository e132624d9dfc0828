"""Another policy's value from a log: LSTDQ on six tasks, and beside d3rlpy's FQE on two."""

import time
import warnings
from functools import cache

import numpy as np
import pandas as pd
from offline_fqe import fqe
from offline_logs import SEEDS, kept, tasks
from report import percent, spread, table

from dgtd_learners import evaluate, read_log

FQE_TASKS, FQE_SEEDS = ("CartPole", "Pendulum"), range(10)


def lstdq(task, seed, covers):
    rows = task.log(seed, covers)
    state, action, reward = (list(rows.filter(regex=rf"^{x}\d")) for x in "sar")
    columns = {"episode": "episode", "terminated": "done", "categorical": task.categorical}
    began = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        log = read_log(rows, state, reward, action=action, **columns)
        result = evaluate(log, task.target, gamma=task.gamma)
    seconds = time.process_time() - began
    return result.start_value[0], *result.interval, bool(result.warnings), seconds


@cache
def runs(name, covers=True):
    task = tasks()[name]
    found = [lstdq(task, seed, covers) for seed in SEEDS]
    found = pd.DataFrame(found, columns=["value", "low", "high", "warned", "seconds"])
    truth = task.truth()[0]
    return found.assign(
        error=abs(found.value / truth - 1),
        refused=found.value.isna(),
        held=found.value.notna() & (found.low <= truth) & (truth <= found.high),
        width=(found.high - found.low) / 2 / abs(truth),
    )


def counts(covering, missing):
    silent = ~(covering.held | covering.warned | covering.refused)
    columns = covering.held, covering.warned, silent, covering.refused, missing.refused
    return [f"{column.sum()} of {len(column)}" for column in columns]


def accuracy():
    for name, task in tasks().items():
        (truth, error), found = task.truth(), runs(name)
        known = f"{truth:.4g}" + f" ± {error:.2f}" * (error > 0)
        shares = np.sqrt((found.error**2).mean()), found.width.median()
        yield name, task.gamma, known, *map(percent, shares), *counts(found, runs(name, False))
    together = (pd.concat([runs(name, covers) for name in tasks()]) for covers in (True, False))
    yield "All", "", "", "", "", *counts(*together)


def beside_fqe():
    for name in FQE_TASKS:
        task, ours = tasks()[name], runs(name).loc[FQE_SEEDS]
        theirs = pd.concat(
            kept(f"{name}-fqe-{seed}", lambda task=task, seed=seed: fqe(task, seed))
            for seed in FQE_SEEDS
        )
        errors = ours.error, abs(theirs.value / task.truth()[0] - 1)
        yield (
            name,
            *(spread(100 * each, "%") for each in errors),
            *(spread(each.seconds, " s") for each in (ours, theirs)),
        )


if __name__ == "__main__":
    header = ["task", "γ", "truth", "relative RMSE", "half-width", "held", "warned"]
    header += ["silent misses", "covering, refused", "not covering, refused"]
    table("Another policy from a log", header, accuracy())
    header = ["task", "our error", "FQE's error", "our CPU time", "FQE's"]
    table("Beside d3rlpy's FQE", header, beside_fqe())
