import io
import json
import os
import socket
import subprocess
import sys

import networkx as nx
import numpy as np
import pytest
from helpers import DGTD, run, task
from problems import MSFT

from dgtd_envs.registration import TASKS
from dgtd_learners import (
    Comparison,
    Evaluation,
    Network,
    Training,
    compare,
    evaluate,
    read_log,
    train_actor_critic,
)
from dgtd_learners.cli import main

pytestmark = pytest.mark.filterwarnings("always::dgtd_learners.errors.EvaluationWarning")
GARNET = "dgtd/Garnet-v0"


@pytest.fixture
def dgtd(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def call(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_list(dgtd):
    listed = [line.split()[0] for line in dgtd("list")[1].splitlines()]
    assert listed == list(TASKS)
    assert {"dgtd/StockTrading-v0", "dgtd/WirelessAccess-v0", "dgtd/Platoon-v0"} <= set(listed)


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "cp437", "utf-16"])
def test_output_survives_any_encoding(dgtd, monkeypatch, tmp_path, encoding):
    (tmp_path / "log.csv").write_text("s,東\n" + "x,1\n" * 50, encoding="utf-8")
    streams = {name: io.TextIOWrapper(io.BytesIO(), encoding) for name in ("stdout", "stderr")}
    for name, stream in streams.items():
        monkeypatch.setattr(sys, name, stream)
    log = ["evaluate", "--log", "log.csv", "--state", "s", "--reward"]
    assert [main(words) for words in (["list"], [*log, "東"], [*log, "西"])] == [0, 0, 1]
    output, errors = (stream.buffer.getvalue().decode(encoding) for stream in streams.values())
    assert ("At γ = 1" if encoding == "utf-16" else "At gamma = 1") in output
    assert ("東" if encoding == "utf-16" else "\\u6771") in output
    assert "there is no column" in errors
    assert sys.stdout.errors == "strict"


def test_the_main_job_shows_every_agent_beside_the_exact_answer(dgtd):
    status, output, errors = dgtd("evaluate", "dgtd/StockTrading-v0")
    values = [
        float(line.split()[1])
        for line in output.splitlines()
        if line.strip().startswith(("agent_", "exact"))
    ]
    assert (status, errors, len(values)) == (0, "", 6)
    np.testing.assert_allclose(values, values[-1], rtol=0.01)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("form", ["gml", "graphml"])
def test_graph_files_as_editors_save_them(dgtd, tmp_path, form, encoding):
    text = "\r\n".join(getattr(nx, f"generate_{form}")(nx.star_graph(3)))
    (tmp_path / f"star.{form}").write_bytes(text.encode(encoding))
    read, named = (
        json.loads(dgtd("evaluate", GARNET, "--steps", "4000", "--json", "--graph", graph)[1])
        for graph in (f"star.{form}", "star")
    )
    assert read["weights"] == named["weights"]
    assert read["floats_sent"] == named["floats_sent"]


def graphml(edges, default="", direction="undirected"):
    return (
        '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">'
        f'<key id="w" for="edge" attr.name="weight" attr.type="double">{default}</key>'
        f'<graph edgedefault="{direction}"><node id="0"/><node id="1"/><node id="2"/>'
        + "".join(f'<edge source="{i}" target="{j}">{data}</edge>' for i, j, data in edges)
        + "</graph></graphml>"
    )


def gml(labels, direction=0):
    nodes = (f"node [ id {i} {label} ]" for i, label in zip((1, 0, 2), labels, strict=True))
    edges = (
        f"edge [ source {i} target {j} ]" for i, j in [(0, 1), (1, 2), (2, 0)][: 2 + direction]
    )
    return f"graph [ directed {direction} {' '.join([*nodes, *edges])} ]"


PATH, CYCLE = [[0, 1, 0], [1, 0, 1], [0, 1, 0]], [[0, 1, 0], [0, 0, 1], [1, 0, 0]]


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("bare.gml", gml(["", "", ""]), PATH),
        ("some.gml", gml(['label "a"', "", ""]), PATH),
        ("same.gml", gml(['label "é"'] * 3), PATH),
        (
            "named.gml",
            gml([f'label "agent_{i}"' for i in range(3)]),
            [[0, 1, 1], [1, 0, 0], [1, 0, 0]],
        ),
        (
            "default.graphml",
            graphml([(0, 1, ""), (1, 2, '<data key="w">2</data>')], "<default>0.5</default>"),
            [[0, 0.5, 0], [0.5, 0, 2], [0, 2, 0]],
        ),
        ("directed.gml", gml(["", "", ""], 1), CYCLE),
        ("directed.graphml", graphml([(0, 1, ""), (1, 2, ""), (2, 0, "")], "", "directed"), CYCLE),
    ],
    ids=lambda value: value if str(value).endswith("ml") else "",
)
def test_graph_files_give_their_links(dgtd, tmp_path, name, text, expected):
    (tmp_path / name).write_bytes(text.encode("latin-1"))
    words = (
        f"evaluate {GARNET} --env-arg n_agents=3 --steps 300 --graph {name} --save r.npz".split()
    )
    if expected is CYCLE:
        assert "directed" in dgtd(*words)[2]
        words.append("--secure")
    assert dgtd(*words)[0] == 0
    assert Evaluation.load("r.npz").adjacency.toarray().tolist() == expected


def test_own_values_are_shown_unless_they_are_private(dgtd):
    words = ("evaluate", GARNET, "--steps", 2000)
    plain, masked = (strict_json(dgtd(*words, "--json", *more)[1]) for more in ([], ["--secure"]))
    np.testing.assert_allclose(masked["weights"], plain["weights"], rtol=1e-6)
    assert masked["own_start_value"] == [None] * 4
    own, table = f"{plain['own_start_value'][2]:.6g}", dgtd(*words)[1]
    assert own in table
    assert f"{plain['interval'][1]:.6g}, for {plain['interval_for']}" in table
    assert own not in dgtd(*words, "--secure")[1]


def test_time_limit(dgtd):
    flags = "--env-arg max_cycles=5 --gamma 1 --time-limit end --steps 500 --json"
    printed = strict_json(dgtd("evaluate", "dgtd/RandomChain-v0", *flags.split())[1])
    assert printed["start_value"] == pytest.approx([5 * 10.5] * 20)  # the rewards are 1 to 20


def test_compare(dgtd, tmp_path):
    np.save("right.npy", table := np.tile([0.2, 0.8], (5, 1)))
    flags = "--policy right.npy --baseline fixed --steps 20000"
    words = ["compare", "dgtd/RandomWalk-v0", *flags.split()]
    expected = compare("dgtd/RandomWalk-v0", table, None, gamma=0.9, steps=20_000)
    assert strict_json(dgtd(*words, "--json")[1])["interval"] == list(expected.interval)
    output = dgtd(*words, "--plot", "c.svg", "--save", "c.npz")[1]
    assert f"{expected.difference[0]:.6g}" in output
    assert "The policy is better" in output
    assert Comparison.load("c.npz").interval == expected.interval
    assert b"<svg" in (tmp_path / "c.svg").read_bytes()


def test_a_log(dgtd, tmp_path):
    rows = (f"{k // 3};{k % 3};1.{k:03};{k % 7};{int(k % 3 == 2)};{k % 5}" for k in range(300))
    (tmp_path / "log.csv").write_text("\n".join(["run;s;a;b;done;step", *rows]))
    flags = "--log log.csv --state s --reward a b --episode run --terminated done --decimal ,"
    printed = strict_json(dgtd("evaluate", *flags.split(), "--time", "none", "--json")[1])
    options = {"episode": "run", "terminated": "done", "decimal": ",", "time": False}
    expected = evaluate(read_log("log.csv", "s", ["a", "b"], **options), gamma=0.9)
    assert (printed["agents"], printed["weights"]) == (["a", "b"], expected.weights.tolist())


def test_another_policy_from_a_log(dgtd, tmp_path):
    """Heating costs 1 and warms the next step, so heating only when cold costs 1/2 a step."""
    heat = np.random.default_rng(0).random(4001) < 0.7
    rows = (
        f"{'warm' if warm else 'cold'},{on:d},{not warm:d},{on:d}"
        for warm, on in zip(np.roll(heat, 1).tolist(), heat.tolist(), strict=True)
    )
    (tmp_path / "log.csv").write_text("\n".join(["mode,heat,proposed,cost", *rows]))
    (tmp_path / "thrift.py").write_text("def act(row):\n    return int(row['mode'] == 'cold')\n")
    flags = [
        "--log",
        "log.csv",
        "--state",
        "mode",
        "--reward",
        "cost",
        "--action",
        "heat",
        "--json",
    ]
    from_cold = 1 / (1 - 0.9**2)
    value = from_cold * (1 - 0.1 * heat.mean())
    for target in (["--policy", "thrift:act"], ["--target-action", "proposed"]):
        alone = strict_json(dgtd("evaluate", *flags, *target)[1])
        assert alone["start_value"] == pytest.approx([value], rel=0.01)
        both = strict_json(dgtd("compare", *flags, *target, "--baseline", "logged")[1])
        assert both["difference"] == pytest.approx([value - 10 * heat.mean()], abs=0.05)


def test_keygen_and_join(dgtd, tmp_path):
    status, public, _ = dgtd("keygen", "east.key")
    assert (status, len(public.strip()), dgtd("keygen", "east.key")[0]) == (0, 40, 1)
    team = 'gamma = 0.9\nstate = ["s"]\nreward = "r"\n'
    for name, key in {"east": public, "west": dgtd("keygen", "west.key")[1]}.items():
        with socket.create_server(("127.0.0.1", 0)) as free:
            address = f"127.0.0.1:{free.getsockname()[1]}"
        team += f'[agents.{name}]\naddress = "{address}"\npublic_key = "{key.strip()}"\n'
    (tmp_path / "team.toml").write_text(team)
    for name, reward in {"east": 1, "west": 3}.items():
        (tmp_path / f"{name}.csv").write_text("s,r\n" + f"x,{reward}\ny,{reward}\n" * 50)
    words = ("join", "team.toml", "east", "--key", "east.key", "--log", "east.csv", "--timeout")
    assert "two purposes" in dgtd(*words, 1, "--save", "east.key")[2]
    other = [str(word).replace("east", "west") for word in (*words, 60, "--json")]
    with subprocess.Popen([*DGTD, *other], stdout=subprocess.PIPE) as west:
        printed = [dgtd(*words, 60, "--json")[1], west.communicate()[0]]
    for result in map(strict_json, printed):
        assert result["start_value"] == pytest.approx([20, 20])
    assert result["own_start_value"] == [None, pytest.approx(30)]


def test_flags_reach_the_library(dgtd):
    nx.write_graphml(nx.path_graph([2, 0, 1]), "line.graphml")
    flags = "--env-arg n_agents=3 --graph line.graphml --gamma 0.5 --steps 4e3"
    flags += " --seed 3 --drop 0.3 --lam 0.2"
    flags += " --communicate-every 2 --silent 1:5:50 --features rbf --save run.npz --json"
    printed = json.loads(dgtd("evaluate", GARNET, *flags.split())[1])

    graph = Network(nx.path_graph([2, 0, 1]), drop=0.3, silent={1: (5, 50)}, seed=3)
    result = evaluate(
        task("Garnet", n_agents=3),
        gamma=0.5,
        steps=4000,
        seed=3,
        graph=graph,
        lam=0.2,
        communicate_every=2,
        features="rbf",
    )
    assert all(hasattr(result, key) for key in printed)
    assert (printed["weights"], printed["floats_sent"]) == (
        result.weights.tolist(),
        result.floats_sent,
    )
    assert Evaluation.load("run.npz").interval == result.interval


def test_real_prices(dgtd, tmp_path):
    result = json.loads(
        dgtd("evaluate", "dgtd/StockTrading-v0", "--prices", MSFT, "--plot", "out.png", "--json")[1]
    )
    assert result["compiled"]
    assert result["interval"][0] <= result["exact_start_value"] <= result["interval"][1]
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_policies_from_files_and_modules(dgtd, tmp_path):
    np.save("right.npy", np.tile([0.0, 1.0], (5, 1)))
    (tmp_path / "my_policies.py").write_text("def right(state):\n    return 1\n")
    for policy in ("right.npy", "my_policies:right", "agent_0=right.npy"):
        output = dgtd(
            "evaluate", "dgtd/RandomWalk-v0", "--policy", policy, "--steps", 600, "--json"
        )[1]
        np.testing.assert_allclose(json.loads(output)["start_value"], 0.81)


def test_an_sb3_model_with_its_statistics(dgtd):
    from plain_loops import pendulum_model

    model = pendulum_model(0)
    model.get_env().obs_rms.mean += 3
    model.save("model.zip")
    model.get_env().save("statistics.pkl")
    flags = "--policy model.zip --vecnormalize statistics.pkl --steps 300 --json"
    printed = json.loads(dgtd("evaluate", "gymnasium:Pendulum-v1", *flags.split())[1])
    with pytest.warns(UserWarning, match="not converged"):
        assert (
            printed["weights"]
            == evaluate("Pendulum-v1", model, gamma=0.9, steps=300).weights.tolist()
        )


def test_train_then_evaluate(dgtd):
    status, output, _ = dgtd(
        "train", "dgtd/Commons-v0", "--steps", 20_000, "--save", "p.npz", "--plot", "c.svg"
    )
    result = json.loads(dgtd("evaluate", "dgtd/Commons-v0", "--policy", "p.npz", "--json")[1])
    assert status == 0
    assert f"{result['exact_start_value']:.6g}" in output


def test_reproduce(dgtd):
    first, second = json.loads(dgtd("reproduce", "--json")[1]).values()
    assert np.mean(first["own_exact"]) == pytest.approx(first["exact"])
    np.testing.assert_allclose(first["dgtd"], first["exact"], rtol=0.037)
    np.testing.assert_allclose(np.mean(first["own_gtd2"]), first["central_gtd2"])
    np.testing.assert_allclose(second["auto_dgtd"], 21, rtol=0.01)
    for example in (first, second):
        assert example["error"]["dgtd_auto"] < 0.01 < 0.05 < example["error"]["dgtd"]
    output = dgtd("reproduce")[1]
    assert f"{first['dgtd'][4]:.6g}" in output
    (row, _) = (line for line in output.splitlines() if 'step_size="auto"' in line)
    assert f"{first['error']['dgtd_auto']:.3%}" in row


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "required"),
        ("evaluate", "ENV and --log"),
        (f"evaluate {GARNET} --log a.csv", "not both"),
        (f"evaluate {GARNET} --state s", "--state needs --log"),
        ("evaluate --log a.csv --state s", "needs --state and --reward"),
        ("evaluate --log a.csv --state s --reward r --policy random", "--policy needs ENV"),
        ("evaluate a.csv --state s --reward r --save a.csv", "two purposes"),
        ("evaluate --log a.csv --state s --reward r --target-action b", "the log's --action"),
        ("compare --log a.csv --state s --reward r --baseline logged", "the log's --action"),
        (f"evaluate {GARNET} --action a", "--action needs --log"),
        (f"compare {GARNET} --baseline logged", "logged"),
        ("evaluate --log a.csv --state s --reward r --save a.csv", "two purposes"),
        ("evaluate CartPole-v1 --policy random --features learnt", "learned"),
        (f"compare {GARNET}", "--baseline"),
        (f"train {GARNET} --secure", "secure"),
        (f"train {GARNET} --start-from best", "fixed or a .npz"),
        ("evaluate Nothing-v0", "not registered"),
        ("evaluate no_module:Env-v0", "cannot be imported"),
        (f"evaluate {GARNET} --gamma 2", "gamma"),
        (f"evaluate {GARNET} --steps many", "whole number"),
        (f"evaluate {GARNET} --graph mesh", "ring"),
        (f"evaluate {GARNET} --policy missing.zip", "missing.zip"),
        (f"evaluate {GARNET} --env-arg colour=1", "colour"),
        (f"evaluate {GARNET} --plot nowhere/a.png", "does not exist"),
        (f"evaluate {GARNET} --plot a.doc", ".png"),
        (f"evaluate {GARNET} --save a.npz --checkpoint a.npz", "two purposes"),
        (f"evaluate {GARNET} --prices a.csv", "is for dgtd/StockTrading-v0"),
        (f"evaluate {GARNET} --vecnormalize a.pkl", "needs --policy"),
        (f"evaluate {GARNET} --method dgtd --step-size 5", "Lower step_size"),
        ("evaluate dgtd/StockTrading-v0 --prices missing.csv", "missing.csv"),
    ],
)
def test_errors_are_one_line(dgtd, words, message):
    status, output, errors = dgtd(*words.split())
    assert (status != 0, output, errors.count("\n")) == (True, "", 1)
    assert message in errors


def test_help_loads_nothing_heavy():
    finished = run(sys.executable, "-X", "importtime", DGTD, "evaluate", "--help")
    assert "--prices" in finished.stdout
    assert "argparse" in finished.stderr
    assert not any(name in finished.stderr for name in ("numba", "matplotlib", "numpy"))


def test_a_second_run_compiles_nothing_and_loads_no_torch():
    command = [sys.executable, "-X", "importtime", *DGTD, "evaluate", "dgtd/StockTrading-v0"]
    for _ in range(2):
        finished = run(command, env={**os.environ, "NUMBA_DEBUG_CACHE": "1"})
    log = finished.stdout + finished.stderr
    assert "data loaded from" in log
    assert "data saved to" not in log
    assert " torch" not in log
    assert " pyarrow" not in log


def test_hops_use_the_envs_own_graph_with_or_without_failures(dgtd):
    flags = "--env-arg rows=2 --env-arg columns=3 --hops 1 --steps 200 --save r.npz"
    graph = task("WirelessAccess", rows=2, columns=3).graph
    for more in ([], ["--drop", 0.1]):
        assert dgtd("evaluate", "dgtd/WirelessAccess-v0", *flags.split(), *more)[0] == 0
        result = Evaluation.load("r.npz")
        assert (result.hops, result.adjacency.nnz) == (1, 2 * graph.number_of_edges())


def test_start_from(dgtd):
    words = ("train", "dgtd/Platoon-v0", "--env-arg", "n_agents=3", "--hops", 1, "--steps", 300)
    assert dgtd(*words, "--start-from", "fixed", "--save", "p.npz")[0] == 0
    printed = strict_json(dgtd(*words, "--start-from", "p.npz", "--json")[1])
    expected = train_actor_critic(
        task("Platoon", n_agents=3), gamma=0.9, hops=1, steps=300, start_from=Training.load("p.npz")
    )
    assert printed["start_value"] == expected.start_value.tolist()
