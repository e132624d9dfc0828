"""Real `mpiexec` runs on this machine."""

import json
import sys

import numpy as np
import pytest
from helpers import DGTD, ROOT, mpiexec, run, short_run
from mpi_jobs import results

SUPPORT = ROOT / "tests" / "support"


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    """Found first, so that the ranks find compiled kernels."""
    return results(mpi=False, folder=tmp_path_factory.mktemp("alone"))


@short_run
@pytest.mark.parametrize("ranks", [2, 4])
def test_ranks_give_the_one_process_weights(ranks, expected, tmp_path):
    finished = run(mpiexec(ranks), sys.executable, SUPPORT / "mpi_jobs.py", tmp_path)
    assert finished.returncode == 0, finished.stderr
    with np.load(tmp_path / "results.npz") as found:
        assert set(found) == set(expected)
        for name, weights in expected.items():
            np.testing.assert_allclose(found[name], weights, rtol=0, atol=1e-10, err_msg=name)


def test_the_command_prints_once():
    finished = run(
        mpiexec(2), DGTD, "evaluate", "dgtd/Garnet-v0", "--steps", 3000, "--mpi", "--json"
    )
    assert json.loads(finished.stdout)["error"] < 0.03


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("nan", "error on rank 1: rewards must be finite"),
        ("exit", "rank 1 has exited"),
        ("shorter", "same number of steps"),
        ("gamma", "mismatched settings: gamma"),
    ],
)
def test_a_fault_on_one_rank_ends_the_job(fault, message):
    finished = run(mpiexec(2), sys.executable, SUPPORT / "mpi_faults.py", fault)
    assert finished.returncode != 0
    assert message in finished.stderr


def test_commands_that_differ_are_refused():
    command = [*DGTD, "evaluate", "dgtd/Garnet-v0", "--mpi", "--seed"]
    finished = run(mpiexec(1), command, 0, ":", "-n", 1, command, 1)
    assert finished.returncode != 0
    assert "mismatched settings: seed" in finished.stderr
    assert "Traceback" not in finished.stderr
