"""From the command's strings to envs, policies, features and networks."""

import importlib
import os
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

from dgtd_envs import read_prices
from dgtd_envs.tables.decoding import marked_encoding
from dgtd_learners.control.result import Training
from dgtd_learners.environments.describe import make
from dgtd_learners.features.choose import NAMED
from dgtd_learners.networks.graphs import GRAPH_NAMES
from dgtd_learners.networks.network import Network
from dgtd_learners.policies.sb3 import SB3Policy


def _allow_local_modules() -> None:
    """Last on the path, so that a file in the working folder hides no installed package."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())


def env(arguments: Namespace) -> Any:
    """The env that ENV, `--env-arg` and `--prices` describe."""
    settings = dict(arguments.env_arg)
    if arguments.prices is not None:
        if "StockTrading" not in arguments.env:
            raise ValueError(f"--prices is for dgtd/StockTrading-v0, not for {arguments.env}")
        settings["prices"] = read_prices(
            arguments.prices,
            arguments.column,
            dayfirst=arguments.date_order and arguments.date_order == "dmy",
            decimal=arguments.decimal,
            encoding=arguments.encoding,
        )
    elif any((arguments.column, arguments.date_order, arguments.decimal, arguments.encoding)):
        raise ValueError("--column, --date-order, --decimal and --encoding need --prices FILE")
    if ":" in arguments.env:
        _allow_local_modules()
    return make(arguments.env, **settings)


def _table(path: str) -> Any:
    with open(path, "rb") as file:
        try:
            return np.lib.format.read_array(file, allow_pickle=False)
        except ValueError as error:
            raise ValueError(f"{path} is not an array of numbers saved by numpy.save") from error


def _function(text: str) -> Any:
    module, _, name = text.partition(":")
    _allow_local_modules()
    found = getattr(importlib.import_module(module), name, None)
    if found is None:
        raise ValueError(f"the module {module} has no {name!r}")
    return found


def _is_function(text: str) -> bool:
    module, _, name = text.partition(":")
    return all(part.isidentifier() for part in [*module.split("."), name])


def features(text: str | None) -> Any:
    """The `features` argument."""
    if text is None or text in NAMED:
        return text
    if _is_function(text):
        return _function(text)
    return _table(text) if text.lower().endswith(".npy") else text


def _one_policy(text: str, vecnormalize: str | None) -> Any:
    suffix = Path(text).suffix.lower()
    if text == "random":
        return text
    if _is_function(text):
        return _function(text)
    if not (os.path.isfile(text) or os.path.isfile(f"{text}.zip")):
        raise ValueError(f"policy {text!r} is not 'random', module:function or a file that exists")
    if suffix == ".npy":
        return _table(text)
    return Training.load(text).policies if suffix == ".npz" else SB3Policy(text, vecnormalize)


def policy(texts: list[str] | None, vecnormalize: str | None) -> Any:
    """One policy for all, or a dict from repeated AGENT=POLICY."""
    if not texts:
        return None
    if len(texts) == 1 and ("=" not in texts[0] or os.path.isfile(texts[0])):
        return _one_policy(texts[0], vecnormalize)
    by_agent: dict[Any, Any] = {}
    for text in texts:
        agent, equals, rest = text.partition("=")
        if not equals:
            raise ValueError(f"with several policies, write each as AGENT=POLICY; got {text!r}")
        found = _one_policy(rest, vecnormalize)
        own = found.get(agent, found) if isinstance(found, dict) else found
        by_agent[int(agent) if agent.isdigit() else agent] = own
    return by_agent


def _graph(text: str) -> Any:
    suffix = Path(text).suffix.lower()
    if suffix == ".npy":
        return _table(text)
    reader = {".graphml": nx.parse_graphml, ".gml": nx.parse_gml}.get(suffix)
    if reader is None:
        raise ValueError(
            f"--graph must be one of {', '.join(GRAPH_NAMES)}, or .npy, .graphml or .gml files; "
            f"got {text!r}"
        )
    content = Path(text).read_bytes()
    encoding = marked_encoding(content)
    try:
        if suffix == ".graphml" and not encoding:
            graph = reader(content)  # XML declares its own encoding
        else:
            graph = reader(content.decode(encoding or "utf-8").lstrip("\ufeff"))
    except (nx.NetworkXError, SyntaxError, UnicodeError) as error:
        raise ValueError(f"{text} is not a valid {suffix} file: {error}") from error
    # Both formats store node numbers as text.
    return nx.relabel_nodes(graph, lambda node: int(node) if str(node).isdigit() else node)


def network(arguments: Namespace) -> Network:
    """The network that the flags describe."""
    texts = arguments.graph or ["ring"]
    named = len(texts) == 1 and texts[0] in GRAPH_NAMES
    return Network(
        texts[0] if named else [_graph(text) for text in texts],
        drop=arguments.drop,
        gossip=arguments.gossip,
        silent=dict(arguments.silent),
        seed=arguments.seed,
        mpi=arguments.mpi,
    )
