"""What each subcommand does."""

import json
import sys
from argparse import Namespace
from contextlib import closing, redirect_stdout
from dataclasses import replace
from typing import Any

from dgtd_learners import figures, storage
from dgtd_learners.cli import inputs, reproduce, tables
from dgtd_learners.control.train import train_actor_critic
from dgtd_learners.environments.identity import of_value
from dgtd_learners.evaluation.evaluate import evaluate
from dgtd_learners.networks import shards
from dgtd_learners.networks.network import ranks_for
from dgtd_learners.policies.sb3 import SB3Policy


def run(arguments: Namespace) -> bool:
    """Run the subcommand. Returns whether Ctrl-C cut it short."""
    if arguments.command == "list":
        tables.show_tasks()
        return False
    if arguments.command == "reproduce":
        examples = reproduce.both_examples(arguments.seed)
        print(json.dumps(examples)) if arguments.json else tables.show_examples(examples)
        return False
    ranks = ranks_for(arguments.mpi)
    with ranks.guard():
        if ranks.rank == 0:
            _check_outputs(arguments)
        learn = _evaluate if arguments.command == "evaluate" else _train
        # What an env prints must not end up in the JSON.
        with redirect_stdout(sys.stderr), closing(inputs.env(arguments)) as env:
            result = replace(learn(env, arguments), env=arguments.env)
        if ranks.rank == 0:
            _report(result, arguments)
    return result.interrupted


def _check_outputs(arguments: Namespace) -> None:
    if arguments.plot is not None:
        figures.check_path(arguments.plot)
    if arguments.save is not None:
        storage.check_writable(arguments.save)
    policies = [*(getattr(arguments, "policy", None) or ())]
    paths = [arguments.plot, arguments.save, getattr(arguments, "checkpoint", None)]
    storage.check_distinct([path for path in paths if path], [arguments.prices, *policies])


def _shared_arguments(arguments: Namespace) -> dict[str, Any]:
    given = {name: getattr(arguments, name) for name in ("steps", "communicate_every")}
    return {
        "gamma": arguments.gamma,
        "seed": arguments.seed,
        "graph": inputs.network(arguments),
        "features": inputs.features(arguments.features),
        **{name: value for name, value in given.items() if value is not None},
    }


def _evaluate(env: Any, arguments: Namespace) -> Any:
    policy = inputs.policy(arguments.policy, arguments.vecnormalize)
    each = policy.values() if isinstance(policy, dict) else [policy]
    if arguments.vecnormalize and not any(isinstance(one, SB3Policy) for one in each):
        raise ValueError("--vecnormalize needs --policy with an SB3 model")
    names = ("method", "rtol", "lam", "sampling", "deterministic", "checkpoint")
    given = {name: getattr(arguments, name) for name in (*names, "step_size", "memory")}
    if arguments.communicate_every is None and _saved_every_step(arguments):
        given["communicate_every"] = 1
    return evaluate(
        env,
        policy,
        behavior=inputs.policy(arguments.behavior, arguments.vecnormalize),
        **_shared_arguments(arguments),
        **{name: value for name, value in given.items() if value is not None},
    )


def _saved_every_step(arguments: Namespace) -> bool:
    """Whether the checkpoint holds `communicate_every=1`, which version 0.1 passed unasked."""
    ranks, path = ranks_for(arguments.mpi), arguments.checkpoint
    if path is None or not shards.exists(ranks, path):
        return False
    given = {name: getattr(arguments, name) for name in ("step_size", "memory")}
    options = {name: value for name, value in given.items() if value is not None}
    with shards.reading(ranks, path, "checkpoint") as content:
        return content["problem"]["options"] == of_value({**options, "communicate_every": 1})


def _train(env: Any, arguments: Namespace) -> Any:
    return train_actor_critic(env, **_shared_arguments(arguments))


def _report(result: Any, arguments: Namespace) -> None:
    if arguments.save is not None:
        result.save(arguments.save)
    if arguments.json:
        print(json.dumps(result.to_dict()))
    elif arguments.command == "evaluate":
        tables.show_evaluation(result)
    else:
        tables.show_training(result)
    if arguments.plot is not None:
        result.plot(arguments.plot)
    for path in filter(None, () if arguments.json else (arguments.save, arguments.plot)):
        print(f"Wrote {path}")
