"""AutoDGTD and DistributedLSTD against centralised least squares."""

import networkx as nx
import numpy as np
import pytest
from helpers import random_batch, random_graph, task
from hypothesis import given
from hypothesis import strategies as st
from measures import INTERVAL_CASES, accuracy_cell, coverage, seeded_run
from problems import GRID, central_lstd, learned, samples
from scipy import sparse

from dgtd_learners import (
    RBF,
    AutoDGTD,
    DistributedLSTD,
    EvaluationWarning,
    Network,
    Transitions,
    collect,
    exact,
)
from dgtd_learners.evaluation import points


@pytest.mark.parametrize(
    "name",
    [
        "Example 1",
        "Example 2",
        "Scaled, star of 100",
        "Slow walk, path of 10",
        "Real prices, tabular",
    ],
)
def test_near_the_statistical_limit(name):
    found = accuracy_cell(GRID[name](), 0.99)
    assert found["auto"] <= 1.2 * found["limit"]
    assert found["lstd_gap"] <= 1e-8


@pytest.mark.parametrize("case", list(INTERVAL_CASES)[::2][:2])
def test_the_interval_holds_the_answer_about_95_times_in_100(case, monkeypatch):
    problem, settings = INTERVAL_CASES[case]
    usual = [seeded_run(problem, settings, seed) for seed in range(3)]
    # Most of a run's time goes on its refreshes and early evaluation points, which the interval
    # does not read. So the many runs leave them out, once that is seen to change nothing.
    monkeypatch.setattr(points, "first", lambda _: int(usual[0].history["steps"][-18]))
    settings = {**settings, "method": "lstd"}
    for seed, run in enumerate(usual):
        assert seeded_run(problem, settings, seed).interval == pytest.approx(run.interval, rel=1e-9)
    held, _ = coverage(problem, settings, range(200))
    assert 0.9 <= held <= 0.99


def settled(learner, batch):
    learner.update(batch)
    assert learner.settle()
    return learner.weights


@given(st.integers(1, 8), st.integers(1, 9), st.integers(0, 999), st.booleans(), st.floats(0, 1))
def test_both_reach_the_mean_of_the_agents_lstd_solutions(n, q, seed, private, lam):
    batch, graph = random_batch(200, n, q, seed, private, extras=True), random_graph(n, seed)
    _, e, z, r = map(np.array, zip(*samples(batch, 0.8, lam), strict=True))
    own = [np.linalg.solve(z[:, i].T @ e[:, i], z[:, i].T @ r[:, i]) for i in range(n)]
    expected = np.tile(np.mean(own, axis=0), (n, 1))
    np.testing.assert_allclose(
        learned(DistributedLSTD(graph, q, 0.8, lam=lam), batch), expected, atol=1e-8
    )
    np.testing.assert_allclose(
        settled(AutoDGTD(graph, q, 0.8, lam=lam), batch), expected, atol=1e-6
    )


@given(st.integers(-30, 30), st.integers(0, 8))
def test_scales_of_rewards_and_features_do_not_matter(power, spread):
    batch, scale = random_batch(500, 4, 3), 10.0 ** np.array([-spread, 0, spread])
    scaled = Transitions(
        batch.features * scale, batch.rewards * 10.0**power, batch.next_features * scale
    )
    plain, other = (learned(AutoDGTD(nx.cycle_graph(4), 3, 0.9), data) for data in (batch, scaled))
    np.testing.assert_allclose(other * scale / 10.0**power, plain, atol=1e-9)


def test_dependent_and_unseen_features():
    batch = random_batch(2000, 3, 3)
    mix = np.c_[np.eye(3), [1, 1, 0], [2, 0, 0], np.zeros(3)]
    wide = Transitions(batch.features @ mix, batch.rewards, batch.next_features @ mix)
    weights = settled(AutoDGTD(nx.path_graph(3), 6, 0.9), wide)
    np.testing.assert_allclose(
        weights @ mix.T, np.tile(central_lstd(batch, 0.9), (3, 1)), atol=1e-7
    )
    assert np.abs(weights).max() < 1
    assert not weights[:, 5].any()


@pytest.mark.parametrize("faint", [1e-10, 1e-19, 1e-60])
@pytest.mark.parametrize("links", [Network("ring", 6), Network("complete", 6, drop=0.3)])
def test_a_feature_that_starts_faint_leaves_no_bias(faint, links):
    """As the far tail of an RBF does; its weight is huge until the chain gets there."""
    batch = random_batch(3000, 6, 3)
    for rows in (batch.features, batch.next_features):
        rows[:500, 0] *= faint
    learner, limit = AutoDGTD(links, 3, 0.9), central_lstd(batch, 0.9)
    np.testing.assert_allclose(learned(learner, batch) - limit, 0, atol=0.05)
    assert learner.settle()
    np.testing.assert_allclose(learner.weights - limit, 0, atol=1e-7)


@pytest.mark.parametrize("drop", [0.0, 0.3])
def test_a_zero_sum_team_stays_at_zero(drop):
    batch = random_batch(20_000, 4, 3)
    batch.rewards[:, 2:] = -batch.rewards[:, :2]
    learner = AutoDGTD(Network("ring", 4, drop=drop), 3, 0.9)
    for first in range(0, 20_000, 130):
        assert np.abs(learned(learner, batch[first : first + 130])).max() < (
            0.02 if first > 5000 else 9
        )


@pytest.mark.parametrize(("steps", "error"), [(100, 0.2), (1000, 0.05)])
def test_short_runs_are_usable(steps, error):
    env = task("StockTrading")
    weights = learned(
        AutoDGTD(nx.cycle_graph(5), 11, 0.9), collect(env, steps=steps, features=RBF(11))
    )
    assert exact(env, gamma=0.9, features=RBF(11)).error(weights) < error


@pytest.mark.parametrize("q", [11, 30])
def test_the_first_singular_sums_leave_no_trace(q):
    env = task("StockTrading")
    truth = exact(env, gamma=0.9, features=RBF(q))
    for seed in range(50):
        data = collect(env, steps=200, features=RBF(q), seed=seed)
        least_squares = DistributedLSTD(nx.cycle_graph(5), q, 0.9)
        assert all(np.isfinite(learned(least_squares, data[t : t + 1])).all() for t in range(q))
        assert truth.error(learned(AutoDGTD(nx.cycle_graph(5), q, 0.9), data)) < 0.2


def test_memory_follows_rewards_that_drift():
    ones, rewards = np.ones((6000, 1)), np.repeat([[0.0, 2.0], [4.0, 6.0]], 3000, axis=0)
    batch, graph = Transitions(ones, rewards, ones), nx.path_graph(2)
    np.testing.assert_allclose(settled(AutoDGTD(graph, 1, 0.5), batch), 6)
    old_share = np.exp(-3) / (1 + np.exp(-3))
    np.testing.assert_allclose(
        settled(AutoDGTD(graph, 1, 0.5, memory=1000), batch), 10 - 8 * old_share, rtol=0.005
    )


def test_too_many_features_switch_to_the_per_sample_form():
    env = task("Garnet")
    data = collect(env, steps=50_000, features=sparse.eye_array(20, 3000, format="csr"))
    with pytest.warns(EvaluationWarning, match="per-sample form"):
        weights = settled(AutoDGTD(nx.cycle_graph(4), 3000, 0.9, lam=0.1), data)
    assert exact(env, gamma=0.9).error(weights[:, :20]) < 0.02


def one_hot(states, n_states):
    return sparse.csr_array(
        (np.ones(len(states)), states, np.arange(len(states) + 1)), (len(states), n_states)
    )


@pytest.mark.parametrize("gamma", [0.9, 1.0])
@pytest.mark.parametrize("chain", ["jumps", "corridor"])
def test_a_large_tabular_problem_is_solved_exactly(chain, gamma):
    """Iteration suits the first chain, and factors the second."""
    rng, n, steps = np.random.default_rng(0), 3000, 30_000
    states = rng.integers(n, size=steps + 1) if chain == "jumps" else np.arange(steps + 1) % n
    X, X2, ends = one_hot(states[:-1], n + 5), one_hot(states[1:], n + 5), states[:-1] % n == n - 1
    rewards = rng.random((steps, 3)) * [1, 0, 1e6]
    weights = settled(AutoDGTD(nx.path_graph(3), n + 5, gamma), Transitions(X, rewards, X2, ends))
    errors = rewards.mean(axis=1) + gamma * ~ends * (X2 @ weights[0]) - X @ weights[0]
    np.testing.assert_allclose(X.T @ errors, 0, atol=1e-9 * weights.max())
    assert not weights[:, n:].any()


def test_pooling_joins_agents_that_each_see_part_of_the_states():
    X = np.broadcast_to(np.eye(2), (10, 2, 2))  # agent i only ever steps from state i to the other
    batch = Transitions(X, np.tile([1.0, 0.0], (10, 1)), X[:, ::-1])
    weights = learned(DistributedLSTD(Network("path", 2), 2, 0.5, pool=True), batch)
    np.testing.assert_allclose(weights, [[4 / 3, 2 / 3]] * 2)
