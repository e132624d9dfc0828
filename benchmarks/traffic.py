"""All that the default sends, beside Algorithm 1."""

import warnings

import pettingzoo
from problems import GRID
from report import percent, table

from dgtd_learners import evaluate

STEPS = 100_000


def cases():
    yield "The demo: 5 on a ring, q = 100", {"env": "dgtd/StockTrading-v0"}
    for name in ("Example 2", "Garnet, ring of 20", "Slow walk, path of 10"):
        yield name, GRID[name]()._asdict()
    platoon = pettingzoo.make("parallel", "dgtd/Platoon-v0")
    yield "Platoon, by returns", {"env": platoon, "features": lambda x: [1.0, x @ x]}


def rows():
    for name, settings in cases():
        runs = [evaluate(**settings, gamma=0.9, steps=steps) for steps in (STEPS, 10 * STEPS)]
        short, long = (run.floats_sent + run.interval_floats for run in runs)
        printed = evaluate(**settings, gamma=0.9, steps=1000, method="dgtd", step_size=1e-9)
        share = short / (printed.floats_sent * STEPS / 1000)
        yield name, f"{short:,}", percent(share), f"{long / short:.2f}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header = ("problem", "floats sent", "÷ Algorithm 1's", "growth at ten times the steps")
    table("Traffic", header, rows())
