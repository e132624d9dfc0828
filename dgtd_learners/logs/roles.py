"""The columns that `read_log`'s arguments name."""

from typing import TypeAlias

from dgtd_envs.tables.columns import Column, find_named
from dgtd_envs.tables.table import Table

Roles: TypeAlias = dict[str, list[Column]]  # the columns under each argument


def find_roles(table: Table, names: dict[str, list[str]]) -> Roles:
    """The columns with these names, if their roles fit together."""
    columns = {key: [_column(table, key, name) for name in given] for key, given in names.items()}
    for argument, own in columns.items():
        if twice := [column for column in own if own.count(column) > 1]:
            raise ValueError(f"{argument} names the column {twice[0].name!r} twice")
    if columns["agent"] and len(columns["reward"]) > 1:
        raise ValueError("with agent, reward must name one column, which holds each agent's own")
    for role in ("state", "episode", "terminated", "truncated"):
        other = "truncated" if role == "terminated" else "agent"
        if both := [column for column in columns[role] if column in columns[other]]:
            raise ValueError(f"{role} and {other} both name the column {both[0].name!r}")
    allowed = columns["state"] + columns["action"]
    if stray := [column for column in columns["categorical"] if column not in allowed]:
        raise ValueError(f"categorical must name state columns or actions, got {stray[0].name!r}")
    taken, wanted = len(columns["action"]), len(columns["target_action"])
    if wanted not in (0, taken):
        raise ValueError(
            f"target_action must name one column for each of action's {taken}, got {wanted}"
        )
    return columns


def _column(table: Table, argument: str, name: str) -> Column:
    found = find_named(table.columns, name)
    if len(found) > 1:
        raise ValueError(
            f"{argument}: {name!r} names the columns {' and '.join(map(str, found[:10]))}; write "
            f"'{name}.0' for the first and '{name}.1' for the second"
        )
    if not found:
        listed = ", ".join(repr(column.name[:40]) for column in table.columns[:50])
        fix = "" if listed.isascii() else "; if these look garbled, set encoding (--encoding)"
        raise ValueError(f"{argument}: there is no column {name!r} among {listed}{fix}")
    return found[0]
