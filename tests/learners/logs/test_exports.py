"""Logs as other tools export them: each is read rightly, or says what is in doubt."""

import numpy as np
import pandas as pd
import pytest

from dgtd_learners import read_log

K = np.arange(120)
HOURS = pd.date_range("2023-01-30", periods=len(K), freq="h")


def table(**columns):
    """Row k has the state k + 1/2, so the states show the order in which rows were taken."""
    return pd.DataFrame({**columns, "s": K + 0.5, "r": K % 3})


def assert_in_order(log, steps=119):
    assert len(log) == steps
    np.testing.assert_array_equal(np.sort(log.rows), log.rows)
    np.testing.assert_array_equal(log.states[log.rows + 1] - log.states[log.rows], 1)


def shuffled(frame):
    return frame.sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    "times",
    [
        HOURS.strftime("[%d/%b/%Y:%H:%M:%S +0100]"),
        HOURS.strftime("%d%b%Y:%H:%M:%S"),
        HOURS.strftime("%Y-%m-%dT%H"),
        HOURS.strftime("%Y-%m-%d_%H-%M-%S"),
        pd.date_range("2020-01-06", periods=120, freq="7D").strftime("%G-W%V"),
        [f"{1990 + k // 4}Q{k % 4 + 1}" for k in K],
        [f"Q{k % 4 + 1} {1990 + k // 4}" for k in K],
        [f"{1990 + k // 12}M{k % 12 + 1:02}" for k in K],
    ],
    ids=lambda times: times[0],
)
def test_stamps_of_servers_and_statistics(times):
    assert_in_order(read_log(shuffled(table(x=times)), "s", "r"))


def test_a_time_in_several_columns():
    times = pd.date_range("2023-12-31 12:00", periods=120, freq="15min")
    parts = {name: getattr(times, name) for name in ("year", "month", "day", "hour", "minute")}
    assert_in_order(read_log(table(**parts)[::-1], "s", "r"))
    assert_in_order(read_log(table(**parts)[::-1], "s", "r", time=list(parts)))
    assert_in_order(read_log(table(dag=times.date, tijd=times.time)[::-1], "s", "r"))


def test_a_date_that_stands_still_orders_nothing():
    frame = table(patient=K // 20, born=HOURS[K // 20], step=K % 20)
    assert_in_order(read_log(shuffled(frame), "s", "r", episode="patient"), 114)


def test_two_dates_that_disagree():
    frame = table(due=np.random.default_rng(0).permutation(HOURS), logged=HOURS)
    with pytest.warns(UserWarning, match="sorted by column 'due', though 'logged'"):
        read_log(frame, "s", "r")


@pytest.mark.parametrize("cells", [K, 1950 + K / 12, [f"PT{k}H" for k in K]])
def test_any_column_that_counts_down(cells):
    assert_in_order(read_log(table(x=cells), "s", "r"))
    with pytest.warns(UserWarning, match="'x'.*backwards"):
        read_log(table(x=cells)[::-1].reset_index(drop=True), "s", "r")


@pytest.mark.parametrize("writer", [None, "to_csv", "to_parquet"])
@pytest.mark.parametrize(
    ("frame", "says"),
    [(table()[::-1], "backwards"), (shuffled(table()), "out of order"), (table().drop(7), "skips")],
)
def test_an_index_shows_that_rows_were_moved(tmp_path, writer, frame, says):
    if writer:
        getattr(frame, writer)(tmp_path / "log")
    with pytest.warns(UserWarning, match=says):
        read_log(tmp_path / "log" if writer else frame, "s", "r")


def test_the_index_serves_as_time_under_the_name_in_the_warning():
    assert_in_order(read_log(shuffled(table()), "s", "r", time="row index"))


def test_multi_indexes_and_numbered_columns():
    frame = table(time=HOURS)[::-1]
    assert_in_order(read_log(frame.set_index(["time", "s"], drop=False), "s", "r"))
    assert_in_order(read_log(frame.set_axis(range(3), axis=1), np.int64(1), np.arange(2, 3)))
    frame.columns = pd.MultiIndex.from_product([["a"], frame.columns])
    assert_in_order(read_log(frame, [("a", "s")], [("a", "r")]))


@pytest.mark.parametrize(
    ("column", "says", "cure"),
    [
        ({"done": K % 20 == 19}, "mark ends", {"terminated": "done"}),
        ({"episode_id": K // 20}, "tell apart", {"episode": "episode_id"}),
    ],
)
def test_an_unused_column_that_shows_episodes(column, says, cure):
    with pytest.warns(UserWarning, match=says):
        read_log(table(**column), "s", "r")
    assert len(read_log(table(**column), "s", "r", **cure).starts) == 6


def test_next_states_that_the_next_rows_do_not_show():
    frame = table(next_s=K + 1.5)
    assert_in_order(read_log(frame, "s", "r"))
    with pytest.warns(UserWarning, match="'next_s'.*Transitions"):
        read_log(shuffled(frame).reset_index(drop=True), "s", "r")


WALK = np.random.default_rng(0).normal(size=121)
OVER = K % 20 == 19


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("as_file", [False, True])
@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"s": WALK[:-1], "next_s": WALK[1:].astype(np.float32)}, {}),
        ({"s": WALK[:-1].round(2), "next_s": WALK[1:]}, {}),
        ({"s": WALK[:-1] > 0, "next_s": 1 * (WALK[1:] > 0)}, {}),
        ({"next_s": np.where(K % 9, (K + 1.5).astype(str), "N/A")}, {}),
        ({"cut": OVER, "done": OVER}, {"truncated": "cut"}),
        ({"run": K // 20, "is_last": OVER}, {"episode": "run"}),
        ({"t": K % 20, "done": OVER}, {"terminated": "done"}),
        ({"request_timeout": K % 7 == 0, "time_limit": 1}, {}),
        ({"r": np.array([0, 9, 29, 99])[K % 4]}, {}),
        ({"s": np.array([8, 32, 128])[K % 3]}, {}),
        ({"r": (K % 3 == 0) * (1 + K / 100)}, {}),
        ({"epsilon": 0.99**K, "rate": 1 - K / 200, "fuel": 500 - np.cumsum(WALK[1:] ** 2)}, {}),
        ({"steps_left": 120 - K, "time_to_maturity": 1 - K / 252}, {}),
        ({"step": K, "wall_time": 1.7e9 + np.cumsum(WALK[1:] ** 2)}, {}),
        ({"day": K}, {}),
        ({"month": np.where(K < 60, 12, 1), "hour": K % 24 + 1}, {}),
        ({"month": 3 + K // 30, "hour": K % 24 + 1}, {}),
    ],
    ids="-".join,
)
def test_a_sound_log_gets_no_warning(tmp_path, columns, options, as_file):
    source = frame = table().assign(**columns)
    if as_file:
        frame.to_csv(source := tmp_path / "log.csv")
    log = read_log(source, "s", "r", **options)
    is_step = ~OVER | ("terminated" in options) if options else K < 119
    np.testing.assert_allclose(log.rewards.ravel(), frame.r[is_step])


@pytest.mark.filterwarnings("error::UserWarning")
def test_sound_rows_that_were_moved_get_no_warning():
    frame = table(start=HOURS, end=HOURS + pd.Timedelta("1h"))
    assert_in_order(read_log(shuffled(frame), "s", "r"))
    frame = table(user=WALK[1:] > 0).sort_values("user", kind="stable")
    assert len(read_log(frame, "s", "r", episode="user")) == 118


def test_one_next_state_that_is_off_by_more_than_rounding():
    frame = table(next_s=WALK[1:].round(2) + 0.02 * (K == 110)).assign(s=WALK[:-1])
    with pytest.warns(UserWarning, match="next state on row 110"):
        read_log(frame, "s", "r")


def test_episodes_that_end_on_their_first_rows():
    frame = table(run=[f"run {k // 20}" for k in K], over=K % 20 == 19)[::-1]
    with pytest.warns(UserWarning, match="only on their first rows"):
        read_log(frame.reset_index(drop=True), "s", "r", episode="run", terminated="over")


@pytest.mark.filterwarnings("ignore:.*terminal steps and their rewards")
def test_time_outs_that_are_filled_in_only_at_the_ends():
    frame = table(end=K % 40 == 19, cut=pd.Series(K % 40 == 39).where(K % 20 == 19))
    sparse, filled = (
        read_log(x, "s", "r", terminated="end", truncated="cut")
        for x in (frame, frame.assign(cut=K % 40 == 39))
    )
    np.testing.assert_array_equal(sparse.rows, filled.rows)
    assert len(sparse.starts) == 6


@pytest.mark.parametrize("code", [255, -127, 655.35, 65534, 1e6, -1e9, 429496729.5])
def test_scaled_and_round_sentinels(code):
    with pytest.warns(UserWarning, match="far from the other values"):
        read_log(table().assign(r=np.where(K == 7, code, K % 3)), "s", "r")


def test_refusals_name_the_cause():
    with pytest.raises(ValueError, match=r"'I/O Timeout'.*na_values"):
        read_log(table().assign(r=np.where(K == 7, "I/O Timeout", "1")), "s", "r")
    merged = pd.Series(K).where(K % 20 == 0)  # as Excel leaves merged cells
    with pytest.raises(ValueError, match=r"no steps.*skipped 114 rows with a missing value"):
        read_log(table(run=merged), "s", "r", episode="run")


@pytest.mark.parametrize("fault", [lambda x: x * (K % 10 > 0), lambda x: x + 0.01 * (K % 2)])
def test_a_meter_that_drops_out_or_flickers(fault):
    readings = 5000 + 3 * (K // 3)
    with pytest.warns(UserWarning, match="only grows"):
        read_log(table().assign(r=fault(readings)), "s", "r")


def test_a_function_of_the_state_tests_its_words_as_the_table_has_them():
    table = pd.DataFrame({"busy": [True, False] * 5, "room": ["Cold", "Warm"] * 5, "r": 1.0})
    log = read_log(table, ["busy", "room"], "r")
    steps = log.transitions(lambda row: [1 if row["busy"] else 0, row["room"] == "Warm"])
    assert steps.features[:2].tolist() == [[1, 0], [0, 1]]


def test_an_empty_episode_column_is_named():
    table = pd.DataFrame({"time": range(9), "s": [0, 1, 2] * 3, "r": 1.0, "run": np.nan})
    with pytest.raises(ValueError, match=r"episode: .*'run'.* holds no values"):
        read_log(table, "s", "r", episode="run")


def test_it_says_when_the_correction_for_cuts_drops_most_terminal_steps():
    """Each episode has four rows, and only a success is marked as an end."""
    row = np.arange(400)
    won = row % 8 == 3
    table = pd.DataFrame({"run": row // 4, "s": row % 2, "r": 10.0 * won - 1, "won": won})
    with pytest.warns(UserWarning, match="left out 50 of the 50 terminal steps"):
        read_log(table, "s", "r", episode="run", terminated="won")
