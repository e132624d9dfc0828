"""Sites whose logs are written in different ways, or cut at different rows."""

import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from threading import Barrier

import numpy as np
import pandas as pd
import pytest
from local_team import LocalTeam

from dgtd_learners import evaluate, join, read_log
from dgtd_learners.cli import main
from dgtd_learners.networks.communicator import Communicator
from dgtd_learners.sites.align import align
from dgtd_learners.sites.run import _seal

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

NAMES = ["east", "mid", "west"]
READING = {"state": "s", "reward": "r", "episode": "id", "terminated": "done", "time": "t"}


def episodes(n):
    """Each step pays 1 or 3 and ends the episode with chance 0.2."""
    rng = np.random.default_rng(0)
    lengths = rng.geometric(0.2, n)
    table = pd.DataFrame({"id": np.repeat(np.arange(n), lengths)})
    age, is_on = table.groupby("id").cumcount(), rng.random(len(table)) < 0.5
    return table.assign(
        t=table.index,
        age=age,
        s=np.where(is_on, "on", "off"),
        r=1.0 + 2 * is_on,
        done=age + 1 == lengths[table.id],
    )


class Threads(Communicator):
    def __init__(self, rank, board, barrier):
        self.rank, self.board, self.barrier = rank, board, barrier

    def allgather(self, value):
        self.board[self.rank] = value
        self.barrier.wait()
        values = list(self.board)
        self.barrier.wait()
        return values


def aligned(tables, **reading):
    return align_all([read_log(table, **READING | reading) for table in tables])


def align_all(logs):
    board, barrier = [None] * 3, Barrier(3, timeout=30)
    with ThreadPoolExecutor(3) as pool:
        comms = [Threads(rank, board, barrier) for rank in range(3)]
        return list(pool.map(align, logs, comms, [NAMES] * 3))


def cut_at_random(table, rank):
    followed = np.random.default_rng(rank + 1).integers(1, 9, len(table))
    return table[table.age < followed[table.id]]


CUTS = {
    "alike, but the logs begin apart": lambda table, k: cut_at_random(table, 0)[50 * k :],
    "at other ages": lambda table, k: table[table.age < (5, 2, 3)[k]],
    "at random": cut_at_random,
    "by lost rows": lambda table, k: table.sample(frac=0.85, random_state=k),
}


@pytest.mark.parametrize("cut", CUTS)
def test_sites_that_are_cut_apart_use_the_same_steps_with_no_bias(cut):
    table = episodes(4000)
    sites = aligned([CUTS[cut](table, rank) for rank in range(3)])
    for log, shared, notes in sites:
        assert shared
        assert "steps that all logs have" in notes[0]
        np.testing.assert_array_equal(log.times, sites[0][0].times)
        np.testing.assert_array_equal(log.rewards.ravel(), table.r[log.times])
        np.testing.assert_array_equal(log.terminated, table.done[log.times])
        assert log.terminated.mean() == pytest.approx(0.2, abs=3 * 0.4 / np.sqrt(len(log)))


def test_sites_use_the_steps_of_the_rows_that_all_have():
    table = episodes(500)
    pooled = read_log(table[table.age < 2], **READING)
    for log, _, _ in aligned([CUTS["at other ages"](table, rank) for rank in range(3)]):
        np.testing.assert_array_equal(log.times, pooled.times)
        np.testing.assert_array_equal(log.states[log.starts], pooled.states[pooled.starts])


@pytest.mark.parametrize("time", ["age", False])
def test_cuts_that_no_time_can_match_leave_separate_trajectories(time):
    table = episodes(2000)
    sites = aligned([cut_at_random(table, rank) for rank in range(3)], time=time)
    assert len({len(log) for log, _, _ in sites}) == 1
    for log, shared, notes in sites:
        assert not shared
        assert "its own trajectory" in notes[0]
        assert log.terminated.mean() == pytest.approx(0.2, abs=0.02)


@pytest.mark.parametrize("episode", ["id", None])
def test_logs_of_other_days_leave_separate_trajectories(episode):
    table = episodes(50)
    tables = [table.assign(t=table.t + 1000 * rank) for rank in range(3)]
    for log, shared, _ in aligned(tables, episode=episode, terminated=None):
        assert not shared
        assert len(log) == len(table) - (50 if episode else 1)


def test_the_seal_covers_steps_that_were_left_out_but_not_the_files_name(tmp_path):
    def seal(table, name):
        table.to_csv(tmp_path / name, index=False)
        return _seal(read_log(tmp_path / name, **READING), b"key")

    table = episodes(200).query("age < 2")
    left_out = table.done & ~table.t.isin(read_log(table, **READING).times)
    assert seal(table, "log.csv") == seal(table, "copy.csv")
    assert seal(table, "log.csv") != seal(table.assign(r=table.r + left_out), "log.csv")


def test_each_site_has_its_own_way_to_write_its_log(tmp_path, capsys):
    plain = episodes(400).drop(columns="t").query("age < 6")
    final = plain.groupby("id").tail(1).assign(age=lambda x: x.age + 1, s="off", r=np.nan)
    rows = pd.concat([plain.assign(done=False), final]).sort_values(
        ["id", "age"], ignore_index=True
    )
    rows["t"] = np.arange(len(rows))
    ends = rows.done.shift(-1, fill_value=False)
    cuts = rows.r.isna().shift(-1, fill_value=False) & ~ends
    departing = rows.assign(done=ends)[~rows.done].drop(columns="age")
    lacking = departing.t % 50 == 7
    tables = {
        "east": departing.assign(r=departing.r.mask(lacking, -999), site="east"),
        "mid": rows.assign(r=2 * rows.r.shift().fillna(0)).drop(columns="age"),
        "west": departing.assign(r=3 * departing.r, done=ends | cuts, cut=cuts),
    }
    own = {
        "east": 'agent = "site"\nna_values = [-999]',
        "mid": 'reward_on = "arrival"',
        "west": 'truncated = "cut"',
    }
    team = LocalTeam(tmp_path, NAMES, gamma=0.9, **READING)
    text = (tmp_path / "east.toml").read_text()
    for name in NAMES:
        text = text.replace(f"[agents.{name}]", f"[agents.{name}]\n{own[name]}")
        tables[name].to_csv(tmp_path / f"{name}.csv", index=False)
    (path := team.folder / "team.toml").write_text(text)

    def files(name):
        return {"key": tmp_path / f"{name}.key", "log": tmp_path / f"{name}.csv", "timeout": 60}

    with ThreadPoolExecutor(2) as pool:
        others = [pool.submit(join, path, name, **files(name)) for name in NAMES[1:]]
        flags = [f"--{flag}={value}" for flag, value in files("east").items()]
        assert main(["join", str(path), "east", *flags, "--json"]) == 0
    mean = departing.assign(r=2 * departing.r.mask(lacking))
    expected = evaluate(read_log(mean, **READING), gamma=0.9)
    for result in [json.loads(capsys.readouterr().out), *(x.result().to_dict() for x in others)]:
        assert result["steps"] == expected.steps
        np.testing.assert_allclose(result["weights"], [expected.weights[0]] * 3, rtol=1e-9)


def test_a_site_with_the_rows_of_two_agents_is_refused(tmp_path):
    LocalTeam(tmp_path, NAMES, gamma=0.9, agent="site", **READING)
    table = pd.concat([episodes(9).assign(site=name) for name in ("a", "b")], ignore_index=True)
    with pytest.raises(ValueError, match=r"\['a', 'b'\].*one agent's rows"):
        join(tmp_path / "east.toml", "east", key=tmp_path / "east.key", log=table)


def test_rewards_that_were_replaced_after_reading_are_the_ones_aligned():
    table = episodes(200)
    logs = [read_log(table[20 * rank :], **READING) for rank in range(3)]
    for log, shared, _ in align_all([replace(log, rewards=-log.rewards) for log in logs]):
        assert shared
        np.testing.assert_array_equal(log.rewards.ravel(), -table.r[log.times])
