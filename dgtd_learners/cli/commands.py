"""What each subcommand does."""

import json
import math
import sys
from argparse import Namespace
from contextlib import ExitStack, closing, redirect_stdout
from dataclasses import replace
from typing import Any

import dgtd_learners  # whose names load on use, as some need an extra
from dgtd_learners import figures, storage
from dgtd_learners.cli import inputs, reproduce, tables
from dgtd_learners.cli.tables import Result
from dgtd_learners.environments.identity import of_value
from dgtd_learners.networks import shards
from dgtd_learners.networks.network import ranks_for
from dgtd_learners.policies.sb3 import SB3Policy

_LEARNER_OPTIONS = ("step_size", "memory")


def run(arguments: Namespace) -> bool:
    """Run the subcommand. Returns whether Ctrl-C cut it short."""
    if arguments.command == "list":
        tables.show_tasks()
    elif arguments.command == "keygen":
        print(dgtd_learners.keygen(arguments.path))
    elif arguments.command == "reproduce":
        examples = reproduce.both_examples(arguments.seed)
        _print_json(examples) if arguments.json else tables.show_examples(examples)
    else:
        ranks = ranks_for(getattr(arguments, "mpi", False))
        with ranks.guard():
            if ranks.rank == 0:
                _check_outputs(arguments)
            with redirect_stdout(sys.stderr):  # What an env prints must not end up in the JSON.
                result = _learn(arguments)
            if ranks.rank == 0:
                _report(result, arguments)
        return result.interrupted
    return False


def _given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """The flags that were given, so that the library's defaults hold for the rest."""
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def _check_outputs(arguments: Namespace) -> None:
    if arguments.plot is not None:
        figures.check_path(arguments.plot)
    if arguments.save is not None:
        storage.check_writable(arguments.save)
    read = list(_given(arguments, "prices", "log", "team", "key", "vecnormalize").values())
    for paths in _given(arguments, "policy", "baseline", "behavior", "graph").values():
        read += paths
    storage.check_distinct(list(_given(arguments, "plot", "save", "checkpoint").values()), read)


def _learn(arguments: Namespace) -> Result:
    if arguments.command == "join":
        files = _given(arguments, "key", "log", "timeout")
        return dgtd_learners.join(arguments.team, arguments.name, **files)
    with ExitStack() as stack:
        source = (
            inputs.log(arguments)
            if arguments.env is None
            else stack.enter_context(closing(inputs.env(arguments)))
        )
        settings = {
            **_given(arguments, "gamma", "seed", "steps", "hops", "communicate_every"),
            "graph": inputs.network(arguments, source),
            "features": inputs.features(arguments.features),
        }
        if arguments.command == "train":
            learn = dgtd_learners.train_actor_critic
            if arguments.start_from is not None:
                settings["start_from"] = inputs.start(arguments.start_from)
        else:
            learn = getattr(dgtd_learners, arguments.command)
            settings |= _evaluation_settings(arguments)
        return replace(learn(source, **settings), env=arguments.env or arguments.log)


def _evaluation_settings(arguments: Namespace) -> dict[str, Any]:
    policies = {
        name: inputs.policy(getattr(arguments, name), arguments.vecnormalize)
        for name in ("policy", "baseline", "behavior")
        if name in arguments
    }
    teams = (given.values() if isinstance(given, dict) else [given] for given in policies.values())
    has_model = any(isinstance(one, SB3Policy) for team in teams for one in team)
    if arguments.vecnormalize and not has_model:
        raise ValueError("--vecnormalize needs --policy with an SB3 model")
    names = ("method", "rtol", "lam", "sampling", "deterministic", "checkpoint", "time_limit")
    settings = policies | _given(arguments, *names, *_LEARNER_OPTIONS)
    return settings | ({"communicate_every": 1} if _resumes_every_step(arguments) else {})


def _resumes_every_step(arguments: Namespace) -> bool:
    """Whether the checkpoint holds `communicate_every=1`, which version 0.1 passed unasked."""
    ranks, path = ranks_for(arguments.mpi), arguments.checkpoint
    if arguments.command != "evaluate" or arguments.communicate_every is not None:
        return False
    if path is None or not shards.exists(ranks, path):
        return False
    options = {**_given(arguments, *_LEARNER_OPTIONS), "communicate_every": 1}
    with shards.reading(ranks, path, "checkpoint") as content:
        return content["problem"]["options"] == of_value(options)


def _finite(value: object) -> object:
    """JSON has no NaN and no infinity."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _print_json(content: dict[str, Any]) -> None:
    print(json.dumps(_finite(content), allow_nan=False))


def _report(result: Result, arguments: Namespace) -> None:
    if arguments.save is not None:
        result.save(arguments.save)
    _print_json(result.to_dict()) if arguments.json else tables.show(result)
    if arguments.plot is not None:
        result.plot(arguments.plot)
    for path in filter(None, () if arguments.json else (arguments.save, arguments.plot)):
        print(f"Wrote {path}")
