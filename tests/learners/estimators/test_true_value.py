"""`start_value` and `interval` are for the policy's true value, whatever the features."""

import re

import gymnasium as gym
import numpy as np
import pettingzoo
import pytest
from gymnasium import spaces
from helpers import Corridor, Drift, holds, short_run, task
from hypothesis import given
from hypothesis import strategies as st

from dgtd_learners import (
    RBF,
    Evaluation,
    EvaluationWarning,
    Network,
    Transitions,
    collect,
    evaluate,
    exact,
)

CONSTANT = lambda _: [1.0]  # noqa: E731


class Timed(gym.Env):
    """Shows nothing, and pays `pay(t, rng)` at step t."""

    observation_space, action_space = spaces.Discrete(1), spaces.Discrete(1)

    def __init__(self, pay, length=10**9):
        self.pay, self.length = pay, length

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        return 0, {}

    def step(self, action):
        self.t += 1
        return 0, self.pay(self.t - 1, self.np_random), self.t == self.length, False, {}


def assert_covers(runs, answer):
    """Honest intervals hold the answer, and their mean is within its own error."""
    assert np.mean([holds(run, answer) for run in runs]) >= 0.85
    values, halves = np.transpose([(r.start_value[0], np.ptp(r.interval) / 2) for r in runs])
    assert abs(values.mean() - answer) < 1.6 * halves.mean() / np.sqrt(len(runs))
    assert halves.mean() < 3.2 * values.std(ddof=1)


@short_run
@pytest.mark.parametrize(
    ("settings", "answer"),
    [
        ({"features": CONSTANT}, Drift.value(0.9)),
        ({"features": lambda x: [1.0, x[0], x[0] ** 2]}, Drift.value(0.9)),
        (
            {"features": CONSTANT, "policy": lambda _: [0.45, 0.55], "behavior": "random"},
            Drift.value(0.9, right=0.55),
        ),
    ],
    ids=["poor", "good", "off policy"],
)
def test_coverage(settings, answer):
    settings = {"policy": "random", "gamma": 0.9, "steps": 2000, **settings}
    runs = [evaluate(Drift(), seed=seed, **settings) for seed in range(20)]
    assert_covers(runs, answer)
    assert runs[0].interval_for == "the policy's true value"
    if settings["features"] is CONSTANT and "behavior" not in settings:
        assert np.mean([run.projected_interval[1] < answer for run in runs]) > 0.5


@short_run
@pytest.mark.parametrize("mode", list(gym.vector.AutoresetMode))
def test_coverage_on_a_vector_env_whose_episodes_vary(mode):
    class Risky(Drift):
        def step(self, action):
            seen, reward, *_ = super().step(action)
            return seen, reward, self.np_random.random() < 0.05, False, {}

    copies = gym.vector.SyncVectorEnv([Risky] * 4, autoreset_mode=mode)
    runs = [
        evaluate(copies, "random", gamma=0.9, steps=2000, features=CONSTANT, seed=4 * s)
        for s in range(8)
    ]
    answer = Drift.value(0.9 * 0.95)
    values, halves = np.transpose([(r.start_value[0], np.ptp(r.interval) / 2) for r in runs])
    assert abs(values.mean() - answer) < 1.6 * halves.mean() / np.sqrt(len(runs))


def test_it_beats_averaging_the_returns():
    env, steps, cut = Drift(), 20_000, 66  # 0.9 ** 66 is below 0.001
    result = evaluate(env, "random", gamma=0.9, steps=steps)
    assert env.steps == result.steps == steps
    rng, returns = np.random.default_rng(0), []
    for episode in range(steps // cut):
        env.reset(seed=episode)
        returns.append(sum(0.9**t * env.step(rng.integers(2))[1] for t in range(cut)))
    assert holds(result, Drift.value(0.9))
    assert np.ptp(result.interval) / 2 < 0.5 * 1.96 * np.std(returns) / np.sqrt(len(returns))


@short_run
@given(st.sampled_from([0.0, 0.3, 0.9, 0.97]), st.integers(1, 60), st.integers(0, 99))
def test_returns_that_never_vary_are_exact_though_the_state_is_hidden(gamma, length, seed):
    pay = np.random.default_rng(seed).normal(size=length)
    result = evaluate(Timed(lambda t, _: pay[t], length), "random", gamma=gamma, steps=600)
    answer = pay @ gamma ** np.arange(length)
    assert holds(result, answer)
    assert result.start_value[0] == pytest.approx(answer, abs=1e-3)
    assert np.ptp(result.interval) / 2 < 1e-3 + 3 * abs(answer) / (600 // length - 1)


@short_run
@pytest.mark.parametrize(
    ("pay", "answer"),
    [
        (lambda t, rng: rng.exponential() * (t == 40), 0.9**40),
        (
            lambda t, rng: rng.exponential() * 1.2 ** min(t, 90),
            sum(0.9**t * 1.2 ** min(t, 90) for t in range(999)),
        ),
    ],
    ids=["late", "growing"],
)
def test_restarts_follow_the_rewards(pay, answer):
    result = evaluate(Timed(pay), "random", gamma=0.9, steps=15_000)
    assert holds(result, answer)
    assert np.ptp(result.interval) / 2 < 0.15 * answer


def test_the_weights_still_learn_of_states_far_from_the_start():
    class Stairs(Timed):
        observation_space = spaces.Discrete(60)

        def step(self, action):
            _, *rest = super().step(action)
            return self.t % 60, *rest

    result = evaluate(Stairs(lambda *_: 1.0), "random", gamma=0.5, steps=3000)
    assert result.value(55) == pytest.approx(2)


@short_run
@pytest.mark.parametrize("method", ["auto-dgtd", "lstd", "central-lstd"])
@pytest.mark.parametrize("sampling", ["shared", "private"])
def test_on_our_envs_poor_features_cost_the_start_value_nothing(method, sampling):
    settings = {"gamma": 1.0, "steps": 5000, "method": method, "sampling": sampling}
    poor = evaluate("dgtd/BoyanChain-v0", features=np.ones((13, 1)), **settings)
    tabular = evaluate("dgtd/BoyanChain-v0", features="tabular", **settings)
    truth = exact("dgtd/BoyanChain-v0", gamma=1.0, features=np.ones((13, 1)))
    np.testing.assert_allclose(poor.interval, tabular.interval, rtol=1e-9)
    np.testing.assert_allclose(poor.weights - truth.weights, 0, atol=0.3)
    np.testing.assert_allclose(poor.projected_start_value, truth.projected_start_value, rtol=0.02)


def test_each_agent_gets_the_value_of_its_own_reward():
    result, truth = evaluate("dgtd/Garnet-v0", gamma=0.9), exact("dgtd/Garnet-v0", gamma=0.9)
    np.testing.assert_allclose(result.own_start_value, truth.agent_values @ truth.start, rtol=0.02)
    stepped = evaluate([Drift(), Drift()], "random", gamma=0.9, steps=4000)
    assert stepped.own_start_value.mean() == pytest.approx(stepped.start_value[0])
    assert holds(stepped, Drift.value(0.9))


@short_run
def test_a_learner_with_a_step_size_reports_its_weights():
    result = evaluate(Drift(), "random", gamma=0.9, steps=2000, features=CONSTANT, method="dgtd")
    np.testing.assert_array_equal(result.start_value, result.weights[:, 0])
    assert result.interval == result.projected_interval


@short_run
def test_the_return_can_end_at_the_time_limit():
    env = gym.wrappers.TimeLimit(Drift(), 10)
    with pytest.raises(ValueError, match='time_limit="end"'):
        evaluate(env, "random", gamma=1, steps=100)
    for gamma in (1.0, 0.9):
        result = evaluate(env, "random", gamma=gamma, steps=5000, time_limit="end")
        assert holds(result, Drift.value(gamma, steps=10))
    finite = task("Garnet", max_cycles=7)
    result = evaluate(finite, gamma=1, steps=20_000, time_limit="end")
    assert holds(result, exact(finite, gamma=1, time_limit="end").start_value)


@short_run
def test_it_agrees_with_evaluate_policy():
    from stable_baselines3 import PPO
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.monitor import Monitor

    env = gym.make("CartPole-v1", max_episode_steps=40)
    model = PPO("MlpPolicy", env, n_steps=256, n_epochs=4, seed=0).learn(768)
    returns, _ = evaluate_policy(model, Monitor(env), 100, False, return_episode_rewards=True)
    result = evaluate(env, model, gamma=1, time_limit="end", steps=3000)
    assert 0 < returns.count(40) < 100
    error = np.hypot(np.ptp(result.interval) / 2, 2 * np.std(returns) / 10)
    assert abs(result.start_value[0] - np.mean(returns)) < 1.5 * error


def without_episodes():
    data = collect(Drift(), "random", steps=3000)
    return {"env": Transitions(data.features, data.rewards, data.next_features), "policy": None}


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (without_episodes, "best fit.*0 or 1 whole episodes"),
        (lambda: {"env": gym.wrappers.TimeLimit(Drift(), 3)}, 'best fit.*time_limit="end"'),
        (lambda: {"env": gym.wrappers.TimeLimit(Drift(), 10)}, "guess at the 35%"),
        (lambda: {"policy": lambda _: [0.05, 0.95], "behavior": "random"}, "best fit.*too far"),
        (lambda: {"memory": 1000}, "best fit.*memory"),
    ],
    ids=["log", "short limit", "limit", "overlap", "memory"],
)
def test_it_says_when_the_interval_is_for_something_else(settings, words):
    with pytest.warns(EvaluationWarning) as caught:
        result = evaluate(
            **{"env": Drift(), "policy": "random", **settings()}, gamma=0.9, steps=3000
        )
    assert re.search(words, result.interval_for)
    assert any("best fit" in str(w.message) or "extrapolation" in str(w.message) for w in caught)
    assert result.interval_for in str(result)


@short_run
def test_a_log_whose_states_hide_something_is_found_out():
    data = collect(Timed(lambda t, rng: t + rng.normal(), 10), "random", steps=3000)
    twice = [np.c_[x.toarray(), np.zeros(3000)] for x in (data.features, data.next_features)]
    result = evaluate(Transitions(twice[0], data.rewards, twice[1], data.terminated), gamma=0.5)
    assert holds(result, np.arange(10) @ 0.5 ** np.arange(10))
    assert result.projected_start_value[0] > 5


@pytest.mark.parametrize(("mean", "words"), [(0.0, "so it holds 0"), (0.2, "% of the value")])
def test_a_merely_wide_interval_gets_a_note_and_no_warning(mean, words):
    result = evaluate(Timed(lambda _, rng: rng.normal(mean), 5), "random", gamma=0.9, steps=2000)
    assert result.converged
    assert not result.warnings
    assert "note: the interval is wide" in repr(result)
    assert words in repr(result)


def test_rtol_and_checkpoints_work_on_returns(tmp_path):
    result = evaluate(Drift(), "random", gamma=0.9, rtol=0.02, steps=10**6)
    assert result.steps < 50_000
    assert np.ptp(result.interval) / 2 < 0.02 * result.start_value[0]
    settings = {"policy": "random", "gamma": 0.9, "checkpoint": tmp_path / "c.npz"}
    first = evaluate(Drift(), steps=4000, **settings)
    assert evaluate(Drift(), steps=4000, **settings).interval == first.interval
    with pytest.warns(EvaluationWarning, match="at a new episode"):
        second = evaluate(Drift(), steps=12_000, **settings)
    assert abs(second.start_value[0] - Drift.value(0.9)) < np.ptp(second.interval)
    assert np.ptp(second.interval) < 0.75 * np.ptp(first.interval)
    with pytest.raises(ValueError, match="differs in time_limit"):
        evaluate(Drift(), steps=12_000, time_limit="end", **settings)


@short_run
def test_a_secure_result_shows_nothing_of_how_the_reward_is_split():
    data = collect([Corridor()], "random", steps=900)
    X, X2, rng = data.features[:, 0], data.next_features[:, 0], np.random.default_rng(0)
    team, found = rng.normal(5, size=(900, 1)), []
    for shares in ([3.0, 0.0, 0.0], [-1.0, 2.5, 1.5]):
        batch = Transitions(X, team * shares, X2, data.terminated[:, 0])
        found.append(evaluate(batch, gamma=0.9, graph=Network("path", secure=True)))
    assert np.isnan(found[0].own_start_value).all()
    for name, first in vars(found[0]).items():
        for key, value in first.items() if name == "history" else [(None, first)]:
            other = getattr(found[1], name) if key is None else found[1].history[key]
            if isinstance(value, float | tuple | np.ndarray) and name != "seconds":
                np.testing.assert_allclose(value, other, atol=1e-9, err_msg=name)
    assert found[0].warnings == found[1].warnings


@short_run
def test_hops_give_the_teams_true_value_from_local_critics(tmp_path):
    env = pettingzoo.make("parallel", "dgtd/Platoon-v0")
    settings = {"gamma": 0.95, "hops": 1, "checkpoint": tmp_path / "c.npz"}
    evaluate(env, steps=3000, **settings)
    result = evaluate(env, steps=8000, **settings)
    assert holds(result, -33.1511)
    assert (result.floats_sent, result.adjacency.nnz) == (0, 14)
    seen, _ = env.reset(seed=0)
    result.save(tmp_path / "r.npz")
    np.testing.assert_array_equal(
        Evaluation.load(tmp_path / "r.npz").value(seen), result.value(seen)
    )
    for bad, message in [
        ({"graph": Network(secure=True)}, "secure=True cannot"),
        ({"method": "dgtd"}, "does not apply"),
        ({"env": "CartPole-v1", "policy": "random"}, "ParallelEnv"),
    ]:
        with pytest.raises(ValueError, match=message):
            evaluate(**{"env": env, "gamma": 0.9, "hops": 1, **bad})


def test_a_result_prints_short():
    lines = repr(evaluate("dgtd/Garnet-v0", gamma=0.9, steps=5000)).splitlines()
    assert len(lines) <= 5
    assert "95% interval" in lines[1]


@short_run
@pytest.mark.parametrize("method", ["auto-dgtd", "lstd"])
@pytest.mark.parametrize("scale", [1e-8, 1e11])
def test_masked_sums_bear_the_wild_solutions_of_the_first_steps(method, scale):
    data = collect(task("StockTrading"), steps=3000, features=RBF(30))
    batch = Transitions(data.features, scale * data.rewards / 50, data.next_features)
    masked = evaluate(batch, gamma=0.99, graph=Network("star", secure=True), method=method)
    pooled = evaluate(batch, gamma=0.99, method="central-lstd")
    np.testing.assert_allclose(
        masked.weights, pooled.weights, atol=1e-8 * np.abs(pooled.weights).max()
    )


@short_run
def test_a_rare_late_loss_is_seen():
    def pay(t, rng):
        return 1 - 3000 * (t == 89 and rng.random() < 0.1)

    answer = (1 - 0.95**90) / 0.05 - 300 * 0.95**89
    runs = [evaluate(Timed(pay, 90), "random", gamma=0.95, steps=8000, seed=s) for s in range(6)]
    assert sum(holds(run, answer) for run in runs) >= 5


@short_run
def test_many_copies_see_a_late_reward_or_say_that_they_could_not():
    copies = gym.vector.SyncVectorEnv([lambda: Timed(lambda t, _: 1 + 500 * (t == 100))] * 32)
    assert holds(evaluate(copies, "random", gamma=0.95, steps=10_000), 20 + 500 * 0.95**100)
    short = evaluate(copies, "random", gamma=0.95, steps=3000)
    assert any("or beyond them" in text for text in short.warnings)


@short_run
def test_a_zero_sum_team_is_not_cut_short():
    won, lost = (Timed(lambda t, _, sign=sign: sign * (t == 40)) for sign in (1.0, -1.0))
    result = evaluate([won, lost], "random", gamma=0.9, steps=3000)
    np.testing.assert_allclose(result.own_start_value, [0.9**40, -(0.9**40)], rtol=0.02)
    assert result.converged


def test_a_reset_that_carries_on_is_noticed_and_restarts_can_be_turned_off():
    class Days(Timed):
        observation_space, hour = spaces.Discrete(24), 0

        def reset(self, *, seed=None, options=None):
            return self.hour, super().reset(seed=seed)[1]

        def step(self, action):
            reward, self.hour = self.hour * self.np_random.exponential(), (self.hour + 1) % 24
            return self.hour, reward, self.hour == 0, False, {}

    with pytest.warns(EvaluationWarning) as caught:
        assert not evaluate(Days(None), "random", gamma=0.7, steps=8000).converged
    assert any("restarts=False" in str(warning.message) for warning in caught)
    result = evaluate(Days(None), "random", gamma=0.7, steps=8000, restarts=False)
    assert holds(result, np.arange(24) @ 0.7 ** np.arange(24), rel=0.05)


def test_a_dead_end_beyond_the_time_limit_warns():
    class Stairs(Timed):
        observation_space = spaces.Discrete(99)

        def step(self, action):
            return self.t + 1, *super().step(action)[1:]

    env = gym.wrappers.TimeLimit(Stairs(lambda *_: 1.0), 20)
    with pytest.warns(EvaluationWarning, match="35.8% of the discounted future"):
        assert not evaluate(env, "random", gamma=0.95, steps=3000).converged


@short_run
def test_collected_copies_count_whole_episodes_only():
    def limited():
        return gym.wrappers.TimeLimit(Timed(lambda *_: 1.0), 100)

    data = collect(gym.vector.SyncVectorEnv([limited] * 8), "random", steps=2000)
    assert holds(evaluate(data, gamma=1, time_limit="end"), 100)
