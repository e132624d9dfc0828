"""Five sites on a ring of loopback lines, some of which are cut."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial

import numpy as np
from local_team import LocalTeam
from tcp_relay import TcpRelay

from dgtd_learners import join

NAMES = list("abcde")
RNG = np.random.default_rng(0)
MODES, COSTS = RNG.integers(12, size=3000), RNG.normal(size=(5, 3000))


def fuse(blown, data):
    """Passes bytes on until `blown` is set, as it is by the first long packet."""
    if len(data) > 4000:  # longer than the beats, so the run has begun
        blown.set()
    return b"" if blown.is_set() else data


def ring_without(links, folder, at_once=True, timeout=120):
    """Each site's result, or its error."""
    folder.mkdir(exist_ok=True)
    team, blown = (
        LocalTeam(folder, NAMES, gamma=0.5, state=["mode"], reward="cost"),
        threading.Event(),
    )
    if at_once:
        blown.set()
    for name, own in zip(NAMES, COSTS, strict=True):
        rows = "".join(f"m{mode:02},{cost}\n" for mode, cost in zip(MODES, own, strict=True))
        (folder / f"{name}.csv").write_text("mode,cost\n" + rows)

    def site(name):
        files = {"key": folder / f"{name}.key", "log": folder / f"{name}.csv"}
        return join(folder / f"{name}.toml", name, timeout=timeout, **files)

    with ExitStack() as stack, ThreadPoolExecutor(5) as pool:
        for near, far in [*links, *map(reversed, links)]:
            relay = stack.enter_context(TcpRelay(team.ports[far], partial(fuse, blown)))
            team.write(near, {far: relay.port})
        futures = [pool.submit(site, name) for name in NAMES]
    assert blown.is_set()
    return [future.exception() or future.result() for future in futures]


def test_the_answer_is_the_same_while_the_ring_is_connected(tmp_path):
    results = ring_without(["ab"], tmp_path, at_once=False)
    for link in ("ab", "bc", "cd", "de", "ea"):
        results += ring_without([link], tmp_path / link)
    X, X2 = np.eye(12)[MODES[:-1]], np.eye(12)[MODES[1:]]
    expected = np.linalg.solve(X.T @ (X - 0.5 * X2), X.T @ COSTS.mean(axis=0)[:-1])
    for result in results:
        np.testing.assert_allclose(result.weights[0], expected, rtol=1e-8)
        assert result.interval == results[0].interval


def test_each_part_of_a_split_ring_names_the_other(tmp_path):
    errors = ring_without(["bc", "ea"], tmp_path, timeout=3)
    assert all(isinstance(error, TimeoutError) for error in errors)
    assert all("for c, e (no answer over a-e, b-c);" in str(error) for error in errors[:2])
    assert all("for a, b (no answer over c-b, e-a);" in str(error) for error in errors[2:])
