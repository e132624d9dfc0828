"""Three processes on the meter files that CityLearn 2.1.2 bundles, beside pooled LSTD.

The state is the hour of the day, and a building's reward is its equipment's use of electricity.
"""

import csv
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from local_team import LocalTeam, result_of
from report import table

GAMMA, STATE = 0.9, "Hour"
DISTRICTS = {
    "citylearn_challenge_2022_phase_1": "Equipment Electric Power [kWh]",
    "citylearn_challenge_2023_phase_1": "Equipment Electric Power (kWh)",
}
NAMES = ("east", "mid", "west")


def column(path, name):
    with path.open(newline="") as file:
        return np.array([float(row[name]) for row in csv.DictReader(file)])


def pooled_lstd(files, reward):
    """The weights and the start value, in plain NumPy, by one who has every file."""
    _, hours = np.unique(column(files[0], STATE), return_inverse=True)
    X, rewards = np.eye(24)[hours], np.mean([column(path, reward) for path in files], axis=0)
    weights = np.linalg.solve(X[:-1].T @ (X[:-1] - GAMMA * X[1:]), X[:-1].T @ rewards[:-1])
    return weights, X.mean(axis=0) @ weights


def rows(data):
    for district, reward in DISTRICTS.items():
        files = [data / district / f"Building_{i}.csv" for i in (1, 2, 3)]
        with tempfile.TemporaryDirectory() as folder:
            team = LocalTeam(folder, NAMES, gamma=GAMMA, state=STATE, reward=reward, graph="path")
            began = time.perf_counter()
            results = list(map(result_of, list(map(team.start, NAMES, files))))
            seconds = time.perf_counter() - began
        weights, value = pooled_lstd(files, reward)
        error = max(np.abs(result["weights"] / weights - 1).max() for result in results)
        if error > 1e-8 or len({str((r["start_value"], r["interval"])) for r in results}) > 1:
            sys.exit(f"{district}: the sites differ from each other, or by {error:.0e} from LSTD")
        first = results[0]
        yield (
            district,
            f"{first['steps']:,}",
            "{:.4f} ({:.4f} to {:.4f})".format(first["start_value"][0], *first["interval"]),
            f"{value:.4f}",
            f"{error:.0e}",
            f"{first['floats_sent'] + first['interval_floats']:,}",
            f"{seconds:.1f}",
        )


if __name__ == "__main__":
    package = find_spec("citylearn")  # importing it would load torch
    data = package and Path(package.origin).with_name("data")
    if data and data.is_dir():
        header = ("files", "steps", "each site's value", "pooled LSTD", "largest error of a weight")
        table("Three buildings", (*header, "floats sent", "seconds"), rows(data))
    else:
        print("\nThree buildings: skipped; pip install --no-deps CityLearn==2.1.2")
