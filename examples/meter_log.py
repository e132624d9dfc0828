"""Three buildings' running costs, from a meter file as a German spreadsheet saves it."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from dgtd_learners import evaluate, read_log

rng, cold, rows = np.random.default_rng(0), False, []
for step in range(24 * 365):
    moment = datetime(2024, 1, 1) + timedelta(hours=step)
    cold ^= rng.random() < 0.05
    costs = rng.gamma(4, [0.2, 0.3, 0.5]) * (1 + cold) * (2 if 8 <= moment.hour < 18 else 1)
    cells = [f"{moment:%d.%m.%Y %H:%M}", str(moment.hour), "cold" if cold else "mild"]
    rows.append(";".join(cells + [f"{cost:.2f}".replace(".", ",") for cost in costs]))
lines = ["Meter export", "", "Time;Hour;Weather;North;East;West", *reversed(rows)]
Path("meters.csv").write_text("\n".join(lines), encoding="utf-16")

log = read_log("meters.csv", ["hour", "weather"], ["north", "east", "west"], time="time")
result = evaluate(log, gamma=0.9)
print(result)
for weather in ("mild", "cold"):
    cost = result.value({"hour": 8, "weather": weather})[0]
    print(f"from 8:00 on a {weather} day, a building's discounted cost is {cost:.1f} on average")
