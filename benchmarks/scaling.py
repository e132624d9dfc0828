"""Time and memory as the run and the network grow."""

import subprocess
import sys

import numpy as np
from report import side_by_side, spread, table

from dgtd_learners import DGTD, AutoDGTD, Network, Transitions

RUN = """
import resource, sys
from dgtd_learners import evaluate
evaluate("dgtd/StockTrading-v0", gamma=0.9, steps=20_000)
seconds = evaluate("dgtd/StockTrading-v0", gamma=0.9, steps=int(sys.argv[1])).seconds
print(seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
"""


def by_steps():
    for steps in (20_000, 10**5, 10**6, 10**7):
        output = subprocess.check_output([sys.executable, "-c", RUN, str(steps)])
        seconds, megabytes = map(float, output.split())
        if steps > 20_000:  # the first run may compile
            yield f"{steps:,}", f"{seconds:.2f}", f"{megabytes:.0f}"


def by_edges(steps=2000, q=8):
    rng = np.random.default_rng(0)
    for graph, n in [
        ("ring", 100),
        ("ring", 1000),
        ("ring", 10_000),
        ("random", 10_000),
        ("complete", 200),
    ]:
        features = rng.random((steps + 1, q)) / q
        data = Transitions(features[:-1], rng.random((steps, n)), features[1:])
        learners = [kind(Network(graph, n), q, 0.9) for kind in (DGTD, AutoDGTD)]
        times = side_by_side([lambda x=x, data=data: x.update(data) for x in learners], repeats=3)
        edges = learners[0].floats_sent // (4 * q * learners[0].rounds)
        yield f"{graph} of {n:,}", f"{edges:,}", *(spread(1e9 * t / steps / edges) for t in times)


if __name__ == "__main__":
    table("Longer runs", ("steps", "seconds", "peak memory, MiB"), by_steps())
    table("Larger networks", ("graph", "edges", "DGTD, ns an edge a step", "AutoDGTD"), by_edges())
