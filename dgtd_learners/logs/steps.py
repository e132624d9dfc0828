"""From a table's cells to steps, none of which crosses a gap or a missing value."""

import numpy as np

from dgtd_envs.tables.columns import Column, called, time_columns
from dgtd_envs.tables.numbers import is_missing
from dgtd_envs.tables.table import Table
from dgtd_learners.aliases import Flags, Floats
from dgtd_learners.logs.log import Log
from dgtd_learners.logs.order import Order, find_time, in_file_order, in_time_order
from dgtd_learners.logs.rows import category, in_order

_TRUE = ("1", "true", "t", "yes", "y", "x", "wahr", "ja", "vrai", "oui", "verdadero", "sí")
_FALSE = ("0", "false", "f", "no", "n", "falsch", "nein", "faux", "non", "falso")
_WORDS_TOO = ("none", "nd")  # These stand for no number, but may well be categories.


def log_of(table: Table, name: str, names: dict[str, list[str]], use_time: bool) -> Log:
    """The steps in the columns that `names` lists, under each of `read_log`'s arguments."""
    columns = {key: [_column(table, key, name) for name in given] for key, given in names.items()}
    _check_roles(columns)
    read = [_state(table, column, column in columns["categorical"]) for column in columns["state"]]
    states = np.column_stack([values for values, _ in read])
    rewards = np.column_stack([table.numbers(column) for column in columns["reward"]])
    nothing = np.zeros(len(states))
    ends = _flags(table, *columns["terminated"]) if columns["terminated"] else nothing
    episodes = _categories(table, *columns["episode"])[0] if columns["episode"] else nothing
    unpaid = np.isnan(rewards).all(axis=1)
    for values, known in read:
        if known is not None and unpaid.any():  # A remark may stand where a category does.
            _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
            states[unpaid & (counts[which] == 1) & (ends != 1)] = np.nan
    order = _order(table, columns, episodes, np.c_[states, rewards, ends], use_time)
    known = (~np.isnan(states).any(axis=1) & ~np.isnan(episodes))[order.rows]
    # Units and remarks may stand between the header and the first row.
    order.opens[np.argmax(~np.isnan(np.c_[states, rewards][order.rows]).all(axis=1))] |= (
        order.opens[0]
    )
    paid = ~np.isnan(rewards).any(axis=1)[order.rows]
    is_step, terminated, starts = _links(order, known, paid, ends[order.rows], unpaid[order.rows])
    _note_losses(table, order, known & (paid | ~np.r_[order.follows[1:], False]), ends[order.rows])
    has_episodes = bool(columns["episode"] or terminated.any())
    if not is_step.any() or (has_episodes and not starts.any()):
        raise ValueError(
            "found no steps: a step needs a row with a state and every reward, and then a row "
            "with a state, one step later in the same episode; and some episode needs its first row"
        )
    steps, place = np.flatnonzero(is_step), np.cumsum(known) - 1
    states = states[order.rows[known]]
    categories = [_used(states[:, k], names) for k, (_, names) in enumerate(read)]
    return Log(
        name=name,
        agents=names["reward"],
        columns=names["state"],
        categories=categories,
        states=states,
        rows=place[steps],
        rewards=rewards[order.rows[steps]],
        terminated=terminated[steps],
        truncated=(~terminated & ~np.r_[is_step[1:], False])[steps],
        times=None if order.times is None else order.times[steps],
        starts=place[starts] if has_episodes else None,
    )


def _column(table: Table, argument: str, name: str) -> Column:
    found = called(table.columns, name)
    if len(found) > 1:
        raise ValueError(f"{argument}: {name!r} names the columns {' and '.join(map(str, found))}")
    if not found:
        listed = ", ".join(repr(column.name[:40]) for column in table.columns[:50])
        fix = "" if listed.isascii() else "; if these look garbled, set encoding (--encoding)"
        raise ValueError(f"{argument}: there is no column {name!r} among {listed}{fix}")
    return found[0]


def _check_roles(columns: dict[str, list[Column]]) -> None:
    for argument, own in columns.items():
        if twice := [column for column in own if own.count(column) > 1]:
            raise ValueError(f"{argument} names the column {twice[0].name!r} twice")
    if stray := [column for column in columns["categorical"] if column not in columns["state"]]:
        raise ValueError(f"categorical must name state columns, got {stray[0].name!r}")


def _categories(table: Table, column: Column) -> tuple[Floats, list[str]]:
    """Each row's place among the sorted categories, or NaN."""
    cells, which = table.texts(column)
    spelled = list(map(category, cells))
    names = in_order({name for name in spelled if name in _WORDS_TOO or not is_missing(name)})
    places = {name: place for place, name in enumerate(names)}
    return np.array([places.get(name, np.nan) for name in spelled], float)[which], names


def _state(table: Table, column: Column, is_category: bool) -> tuple[Floats, list[str] | None]:
    words = table.are_words(column)
    if is_category or (words.any() and column.kind != "number"):
        return _categories(table, column)
    if words.any():
        row = np.argmax(words)
        raise ValueError(
            f"{table.place(row, column)}: {table.cell(row, column)!r} stands among numbers; "
            "correct or empty it, or name the column in categorical (--categorical)"
        )
    return table.numbers(column), None


def _used(places: Floats, names: list[str] | None) -> list[str] | None:
    """The categories that are left, to which `places` is renumbered."""
    if names is None:
        return None
    used, places[:] = np.unique(places, return_inverse=True)
    return [names[int(place)] for place in used]


def _flags(table: Table, column: Column) -> Floats:
    """1, 0 or NaN. In a column that marks only the ends, an empty cell is 0."""
    places, names = _categories(table, column)
    for place, name in enumerate(names):
        if name not in _TRUE + _FALSE:
            row = np.argmax(places == place)
            raise ValueError(
                f"{table.place(row, column)}: {table.cell(row, column)!r} is neither true nor false"
            )
    blank = np.nan if set(names) & set(_FALSE) else 0.0
    flags = np.array([*(name in _TRUE for name in names), blank])
    return flags[np.nan_to_num(places, nan=-1).astype(np.int64)]


def _order(
    table: Table, columns: dict[str, list[Column]], episodes: Floats, values: Floats, use_time: bool
) -> Order:
    named = columns["time"]
    if len(named) == 1 and named[0].kind == "date" and time_columns(table.columns)[:1] == named:
        named = time_columns(table.columns)  # with the clock that stands beside the date
    taken = [column for own in columns.values() for column in own]
    time = named or (find_time(table, taken) if use_time else [])
    order = in_time_order(table, time, episodes, values, bool(named)) if time else None
    return order or in_file_order(table, episodes, next(iter(columns["episode"]), None))


def _links(
    order: Order, known: Flags, paid: Flags, ends: Floats, unpaid: Flags
) -> tuple[Flags, Flags, Flags]:
    """Which rows are steps, which of those terminate, and which rows start an episode."""
    terminated, goes_on = ends == 1, np.r_[order.follows[1:], False]
    # After an end, a row with no reward and no successor only shows the final state.
    starts = order.opens | (np.r_[False, terminated[:-1]] & (goes_on | ~unpaid))
    if terminated.sum() > 1 and unpaid[terminated].all():  # They mark final states, not steps.
        starts, terminated = starts & ~terminated, np.r_[terminated[1:], False] & goes_on
    has_successor = goes_on & np.r_[known[1:], False] & (ends == 0)
    return known & paid & (terminated | has_successor), terminated, starts & known


def _note_losses(table: Table, order: Order, whole: Flags, ends: Floats) -> None:
    missing, after_gap = np.ones(len(table.lines), bool), np.zeros(len(table.lines), bool)
    missing[order.rows] = ~(whole | (ends == 1)) | np.isnan(ends)
    after_gap[order.rows] = ~order.follows & ~order.opens & np.r_[False, ends[:-1] != 1]
    table.note("skipped {} with a missing value, or repeating another", missing)
    table.note("found {} after a gap in time, across which no step is taken", after_gap)
