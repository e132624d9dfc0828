"""Notes on columns that no argument names, yet which contradict the steps that were found."""

import re
from contextlib import suppress

import numpy as np

from dgtd_envs.tables.cells import SAMPLE_SIZE
from dgtd_envs.tables.columns import Column, called
from dgtd_envs.tables.table import Table
from dgtd_learners.aliases import Integers
from dgtd_learners.logs.roles import Roles
from dgtd_learners.logs.rows import category, value_of
from dgtd_learners.logs.values import read_flags

_TIME_OUTS = r"(?i)truncat|time.?outs?$|timed.?out|time.?limit|^cut.?off$"
_ENDS = r"(?i)^(is.?)?(termina(ls?|ted|tions?)|dones?|episode.?end)$|^is.?last$"
_OWNERS = r"(?i)^(episode|traj(ectory)?|rollout|env|agent)(.?(id|index|idx|num))?$"


def note_unused(
    table: Table, columns: Roles, free: list[Column], steps: Integers, links: Integers
) -> None:
    """Check the rows of all `steps`, and the (2, L) rows and next rows of those that go on."""
    for column in free:
        if fault := _fault(table, columns, column, steps, links):
            table.notes.append(f"column {column.name!r} is not used, yet seems to {fault}")


def _fault(
    table: Table, columns: Roles, column: Column, steps: Integers, links: Integers
) -> str | None:
    with suppress(ValueError):  # It holds no flags.
        if re.search(_TIME_OUTS, column.name) and not columns["truncated"]:
            fault = "mark where episodes were cut short; name it as truncated (--truncated)"
            return fault if (read_flags(table, column)[steps] == 1).any() else None
        if re.search(_ENDS, column.name):
            fault = "mark ends; name it as terminated (--terminated) or truncated (--truncated)"
            ends = read_flags(table, column) == 1
            return fault if (ends[links[0]] if columns["terminated"] else ends).any() else None
    if re.search(_OWNERS, column.name) and np.diff(table.texts(column)[1][links], axis=0).any():
        return "tell apart rows that are joined; name it as episode (--episode) or agent (--agent)"
    name, is_next = re.subn("(?i)next", "", column.name)
    for state in called(columns["state"], name) if is_next else ():
        for row, following in links.T[:SAMPLE_SIZE]:
            cells = table.cell(row, column), table.cell(following, state)
            if cells[0] and len({value_of(category(cell)) for cell in cells}) > 1:
                return (
                    f"show a next state on {table.place(row)} that the next row does not; put the "
                    "rows in order and mark the episodes, or give evaluate the rows as Transitions"
                )
    return None
