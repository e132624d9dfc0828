"""A million rows through each reader, beside pandas.read_csv, which is told the file's format."""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from report import side_by_side, spread, table

from dgtd_envs import read_prices
from dgtd_learners import evaluate, read_log

ROWS, REPEATS = 1_000_000, 5
REWARDS = ["cost_a", "cost_b", "cost_c"]


def timed(functions, repeats):
    return [spread(times, " s") for times in side_by_side(functions, repeats)]


def price_rows(path, repeats):
    rng = np.random.default_rng(0)
    closes = (2000 * np.exp(np.cumsum(rng.normal(0, 2e-4, ROWS)))).round(2)
    minutes = pd.date_range("2023-01-01", periods=ROWS, freq="min")
    bars = pd.DataFrame({"Date": minutes, "Open": closes, "High": closes + 1, "Low": closes - 1})
    bars = bars.assign(Close=closes, Volume=rng.integers(1000, size=ROWS)).round(
        dict.fromkeys(bars.columns[1:], 2)
    )
    unix = bars.assign(Date=minutes.as_unit("ms").astype("int64"))[::-1]
    german = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M"}
    for name, frame, written, told in [
        ("ISO times", bars, {}, {"parse_dates": ["Date"]}),
        ("Unix milliseconds, newest first", unix, {}, {}),
        (
            "Semicolons, decimal commas, day first",
            bars,
            german,
            {**german, "parse_dates": ["Date"]},
        ),
        ("Every cell quoted", bars, {"quoting": 1}, {"parse_dates": ["Date"]}),
    ]:
        frame.to_csv(path, index=False, **written)
        np.testing.assert_array_equal(read_prices(path), closes)
        readers = [
            lambda: read_prices(path),
            lambda told=told: pd.read_csv(path, **told).sort_values("Date")["Close"],
        ]
        yield name, *timed(readers, repeats)


def log_rows(path, repeats):
    rng = np.random.default_rng(0)
    minutes = pd.date_range("2023-01-01", periods=ROWS, freq="min")
    log = pd.DataFrame({"time": minutes, "hour": minutes.hour})
    log["mode"] = rng.choice(["idle", "heating", "cooling"], ROWS)
    log["temperature"] = (20 + 5 * np.sin(np.arange(ROWS) / 200) + rng.normal(size=ROWS)).round(2)
    log[REWARDS] = rng.gamma(2, log[["temperature"] * 3]).round(3)
    log.to_csv(path, index=False)
    for state in (["hour", "mode"], ["temperature", "mode"]):
        readers = [
            lambda state=state: read_log(path, state, REWARDS),
            lambda state=state: evaluate(read_log(path, state, REWARDS), gamma=0.9),
            lambda: pd.read_csv(path, parse_dates=["time"]),
        ]
        yield ", ".join(state), *timed(readers, repeats)


def main(repeats):
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        table(
            f"A million rows of prices: median of {repeats} (range)",
            ("File", "`read_prices`", "`pandas.read_csv`"),
            price_rows(path, repeats),
        )
        table(
            f"A log of a million rows and three agents: median of {repeats} (range)",
            ("State", "`read_log`", "with `evaluate`", "`pandas.read_csv`"),
            log_rows(path, repeats),
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else REPEATS)
