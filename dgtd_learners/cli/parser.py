"""The command's arguments. This module imports nothing heavy, so that `--help` is instant."""

import argparse
import ast
from importlib.metadata import version
from typing import Any, NoReturn


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # With abbreviations, any new flag could break someone's script.
        super().__init__(**settings, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"dgtd: error: {message} (see {self.prog} --help)\n")


def _count(text: str) -> int:
    try:
        if float(text).is_integer():
            return int(float(text))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a whole number, got {text!r}")


def _assignment(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise argparse.ArgumentTypeError(f"must be NAME=VALUE, got {text!r}")
    # As a string, "false" would count as true.
    value = {"true": "True", "false": "False", "none": "None"}.get(value.lower(), value)
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value


def _outage(text: str) -> tuple[int | str, tuple[int, int]]:
    agent, *window = text.rsplit(":", 2)
    if len(window) != 2:
        raise argparse.ArgumentTypeError(f"must be AGENT:START:STOP, got {text!r}")
    return int(agent) if agent.isdigit() else agent, (_count(window[0]), _count(window[1]))


def _add_problem(command: argparse.ArgumentParser, steps: str) -> None:
    add = command.add_argument
    add("env", metavar="ENV", help="an id from `dgtd list`, Gymnasium or PettingZoo, or module:id")
    add(
        "--env-arg",
        type=_assignment,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="an argument for the env, such as n_agents=20; may be repeated",
    )
    add("--gamma", type=float, default=0.9, help="the discount (0.9)")
    add("--steps", type=_count, help=f"steps to learn from ({steps})")
    add("--seed", type=int, default=0, help="seeds the trajectory and the network (0)")
    add("--features", help="tabular, rbf, fourier, tiles, a .npy table or module:function")

    add = command.add_argument_group("prices, for dgtd/StockTrading-v0").add_argument
    add("--prices", metavar="FILE", help="fit the chain to a CSV price history")
    add("--column", help="the column of prices, if it is not the close")
    add("--date-order", choices=("dmy", "mdy"), help="if the file's dates are ambiguous")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, if ambiguous")
    add("--encoding", help="the file's encoding, if it is not detected")

    add = command.add_argument_group("network").add_argument
    add(
        "--graph",
        action="append",
        help="ring (default), path, star, complete, grid, random, or a .npy, .graphml or .gml "
        "file; repeat files for a sequence that is used in a cycle",
    )
    add("--drop", type=float, default=0.0, metavar="P", help="each link is down with chance P")
    add("--gossip", action="store_true", help="one random link is up in each round")
    add(
        "--silent",
        type=_outage,
        action="append",
        default=[],
        metavar="AGENT:START:STOP",
        help="that agent's links are down between those steps",
    )
    add("--communicate-every", type=_count, metavar="K", help="a round every K steps")
    add("--mpi", action="store_true", help="spread the agents over the ranks of mpiexec")

    add = command.add_argument_group("output").add_argument
    add("--plot", metavar="FILE", help="draw a .png, .pdf or .svg")
    add("--save", metavar="FILE", help="save the result as .npz")
    add("--json", action="store_true", help="print the result's attributes as JSON")


def _add_evaluation(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("policy").add_argument
    add(
        "--policy",
        action="append",
        metavar="[AGENT=]POLICY",
        help="random, an SB3 .zip (a pickle: trust it first), a .npz from `dgtd train`, a .npy "
        "table or module:function; by default the env's fixed policies",
    )
    add("--vecnormalize", metavar="FILE", help="the SB3 model's saved VecNormalize")
    add("--deterministic", action="store_true", help="take the most likely action")
    add(
        "--behavior",
        action="append",
        metavar="[AGENT=]POLICY",
        help="the policy that acts, for off-policy evaluation",
    )

    add = command.add_argument_group("learner").add_argument
    add(
        "--method",
        default="auto-dgtd",
        help="auto-dgtd (default), dgtd, lstd, consensus-gtd, consensus-td or central-lstd",
    )
    add("--rtol", type=float, help="stop once the interval is this tight; --steps is the cap")
    add("--lam", type=float, default=0.0, help="the decay of eligibility traces (0)")
    add("--sampling", default="shared", help="shared (default), private or independent")
    add("--step-size", type=float, help="a constant step size, for methods that have one")
    add("--memory", type=float, help="steps over which auto-dgtd forgets")
    add("--checkpoint", metavar="FILE", help="save to this file as it runs, and resume from it")


def build_parser() -> argparse.ArgumentParser:
    """The parser of all subcommands."""
    parser = _Parser(prog="dgtd", description="Decentralised policy evaluation.")
    parser.add_argument("--version", action="version", version=f"dgtd {version('dgtd')}")
    commands = parser.add_subparsers(dest="command", required=True)

    def add(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary)

    add("list", "list the built-in environments")
    evaluate = add("evaluate", "learn the team's value under fixed policies")
    _add_problem(evaluate, "100,000")
    _add_evaluation(evaluate)
    _add_problem(add("train", "improve the policies by networked actor-critic"), "200,000")
    reproduce = add("reproduce", "run the two examples of Lee, Yoon and Hovakimyan (2018)")
    reproduce.add_argument("--seed", type=int, default=0, help="seeds the trajectories (0)")
    reproduce.add_argument("--json", action="store_true", help="print JSON")
    return parser
