"""The default path beside what a user could do instead, and Algorithm 1 beside other builds of it.

Each figure is a median with its range. The two sides of a ratio take turns.
"""

import os
import subprocess
import sys
import tempfile
import warnings
from unittest import mock

import numba
import numpy as np
from baselines import jax_runs, numba_runs, numpy_runs
from problems import learned, make
from report import seconds, side_by_side, spread, table

from dgtd_learners import DGTD, AutoDGTD, Network, Transitions, collect, evaluate

GAMMA, REPEATS = 0.9, 5
# agents, features, steps
DEFAULT_SIZES = ((100, 32, 100_000), (1000, 64, 50_000), (5, 1000, 15_000))
DGTD_SIZES = ((5, 11, 30_000), (20, 3, 30_000), (100, 32, 10_000), (1000, 64, 1000))
CHAIN_STEPS = 300_000

COMMAND = "from dgtd_learners.cli import main; exit(main(['evaluate', 'dgtd/StockTrading-v0']))"
# ru_maxrss would count the memory of the process that started this one.
LARGE_CHAIN = f"""
import pettingzoo, re, pathlib, dgtd_envs
from dgtd_learners import evaluate
env = pettingzoo.make("parallel", "dgtd/RandomChain-v0", n_states=100_000, branching=5, n_agents=5)
result = evaluate(env, gamma={GAMMA}, steps={CHAIN_STEPS})
peak = re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())
print(result.seconds, int(peak[1]) * 1024 / 1e9)
"""


def python(code, **variables):
    """What `code` prints in a fresh process."""
    command, environment = [sys.executable, "-W", "ignore", "-c", code], os.environ | variables
    return subprocess.check_output(command, env=environment, text=True)


def random_steps(n, q, steps):
    """Features, rewards and next features."""
    rng = np.random.default_rng(0)
    features = rng.random((steps + 1, q)) / np.sqrt(q)
    return features[:-1], rng.random((steps, n)), features[1:]


def first_and_second_run():
    with tempfile.TemporaryDirectory() as folder:
        return [seconds(lambda: python(COMMAND, NUMBA_CACHE_DIR=folder)) for _ in range(2)]


def default_learner_and_bare_products(n, q, steps):
    X, R, X2 = random_steps(n, q, steps)
    data, network = Transitions(X, R, X2), Network("ring", n)

    def ours():
        learner = AutoDGTD(network, q, GAMMA)
        learner.update(data)
        learner.settle()
        return learner.weights

    def bare():
        return np.linalg.solve(X.T @ (X - GAMMA * X2), X.T @ R).mean(axis=1)

    answer = bare()
    assert np.abs(ours() - answer).max() < 1e-3 * np.abs(answer).max()
    return side_by_side([ours, bare], REPEATS)


def tabular_chain(n_states=4000):
    """For each seed: the seconds, then three errors in percent.

    They are the worst agent's, of the start value and of all the values (root mean square under
    the stationary distribution), and the latter for the counts of the same steps, rewards pooled.
    """
    env = make("RandomChain", n_states=n_states, branching=5, n_agents=5)
    moves, rewards = env.mdp.under(env.mdp.policy_tables())
    values, share = solved(moves, rewards.mean(axis=0)), env.mdp.initial
    for _ in range(500):
        share = share @ moves
    for seed in range(REPEATS):
        result = evaluate(env, gamma=GAMMA, steps=CHAIN_STEPS, seed=seed)
        data = collect(env, steps=CHAIN_STEPS, seed=seed)
        mean = data.features.T / np.maximum(data.features.sum(axis=0), 1)[:, None]
        pooled = solved(mean @ data.next_features, mean @ data.rewards.mean(axis=1))
        start = np.abs(result.start_value / (values @ env.mdp.initial) - 1).max()
        squares = [((w - values) ** 2 @ share).max() for w in (result.weights, pooled)]
        yield result.seconds, 100 * start, *(100 * np.sqrt(squares / (values**2 @ share)))


def solved(moves, rewards):
    values = rewards
    for _ in range(500):
        values = rewards + GAMMA * (moves @ values)
    return values


def ratio_row(name, times):
    above, below = times
    both = f"{np.median(above):.3g} s ÷ {np.median(below):.3g} s"
    return name, spread(above / below), both


def default_path():
    runs = np.transpose([first_and_second_run() for _ in range(REPEATS)])
    yield ratio_row("First `dgtd evaluate dgtd/StockTrading-v0` ÷ the second", runs)
    for n, q, steps in DEFAULT_SIZES:
        name = f"`AutoDGTD` ÷ bare products and one solve, {n:,} × {q:,}, {steps:,} steps"
        yield ratio_row(name, default_learner_and_bare_products(n, q, steps))
    times, start, every, pooled = np.transpose(list(tabular_chain()))
    name, time = f"Tabular chain, {CHAIN_STEPS:,} steps", spread(times, " s")
    yield f"{name}, 4,000 states: error of the start value", spread(start, "%"), time
    yield "The same: error of all values", spread(every, "%"), time
    yield "The same from pooled counts, the statistical limit", spread(pooled, "%"), ""
    times, peaks = np.array([python(LARGE_CHAIN).split() for _ in range(3)], float).T
    yield f"{name}, 100,000 states: memory", spread(peaks, " GB"), spread(times, " s")


def algorithm_1(n, q, steps):
    """DGTD's µs a step, and its lead over NumPy, JAX, plain numba loops, and its own one thread."""
    arrays = random_steps(n, q, steps)
    data, network = Transitions(*arrays), Network("ring", n)
    learners = [DGTD(network, q, GAMMA) for _ in range(3 * REPEATS + 4)]

    def ours(threads=numba.config.NUMBA_NUM_THREADS):
        with mock.patch.object(numba.config, "NUMBA_NUM_THREADS", threads):
            return learned(learners.pop(), data)

    weights = ours()
    grouped, alone = side_by_side([ours, lambda: ours(1)], REPEATS)
    arguments = *arrays, GAMMA, 10 / (np.arange(1, steps + 1) + 1000)
    # A dense Laplacian has no chance on the largest ring, and would take minutes.
    rivals = [runs(*arguments)[n > 100 :] for runs in (numpy_runs, jax_runs)]
    rivals.append(numba_runs(*arguments))
    runs = [run for builds in rivals for run in builds]
    for run in runs:
        np.testing.assert_allclose(run(), weights, atol=1e-10)
    *times, own = side_by_side([*runs, ours], REPEATS)
    fastest = [min([times.pop(0) for _ in builds], key=np.median) for builds in rivals]
    return 1e6 * own / steps, *(each / own for each in fastest), alone / grouped


def algorithm_1_rows():
    for n, q, steps in DGTD_SIZES:
        own, *leads = algorithm_1(n, q, steps)
        yield f"{n:,} × {q}", spread(own), *(spread(lead, "×") for lead in leads)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    table("The default path", ("measure", "median (range)", "time"), default_path())
    against = (f"against {name}" for name in ("NumPy", "JAX", "plain numba loops", "one thread"))
    table("Algorithm 1", ("agents × features", "DGTD, µs a step", *against), algorithm_1_rows())
