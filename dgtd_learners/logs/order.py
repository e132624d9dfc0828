"""Put a table's rows in order, and find which of them follow one another."""

import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dgtd_envs.tables.cells import SAMPLE_SIZE
from dgtd_envs.tables.columns import DATE_NAMES, Column, called, time_columns
from dgtd_envs.tables.dates import zone_doubt
from dgtd_envs.tables.table import Table
from dgtd_learners.aliases import Flags, Floats, Integers
from dgtd_learners.logs.roles import Roles
from dgtd_learners.logs.values import Values

_COUNTERS = ("step", "timestep", "t", "tick")
# A row follows the one before if the time between them is this near to the usual time.
_TOLERANCE = 0.5
_MOST_BACKWARD = 0.4  # of the moves in time; more than that, and the rows are shuffled
_HOUR, _DAY = 3600, 86_400
_PERIOD_WORDS = r"(?i)period|interval|slot|block|shift|half.?hour|quarter|hour.?ending|^(sp|he)$"
_ELAPSED = r"(?i)^(time|t|elapsed|elapsed.?time)[ _(\[]+(s|sec|seconds|ms|min|minutes|h|hours)\W?$"
_COUNT_WORDS = rf"{_PERIOD_WORDS}|index|step|tick|iter|frame|round|cycle|seq"
_NAME_TIME = "set time (--time) to columns that tell the rows apart"


class Order(NamedTuple):
    """The R rows that have a place, episode by episode and oldest first."""

    rows: Integers
    follows: Flags  # the row comes one step after the row before
    opens: Flags  # the row is the first of its episode, or of the log
    times: Floats | None


def order_rows(table: Table, columns: Roles, values: Values, use_time: bool) -> Order:
    """The rows by the time that was named or is found, or else as they stand."""
    named = columns["time"]
    if len(named) == 1 and named[0].kind == "date" and time_columns(table.columns)[:1] == named:
        named = time_columns(table.columns)  # with the clock that stands beside the date
    taken = [column for own in columns.values() for column in own]
    time = named or (_find_time(table, taken) if use_time else [])
    episodes, cells = values.episodes, np.column_stack(values)
    order = _in_time_order(table, time, episodes, cells, bool(named)) if time else None
    if use_time and not named and all(len(set(column.sample)) == 1 for column in time):
        _check_unused_times(table, taken, episodes)
    return order or _in_file_order(table, episodes, next(iter(columns["episode"]), None))


def _find_time(table: Table, taken: list[Column]) -> list[Column]:
    """The columns that seem to tell the time, where none was named."""
    free = [column for column in table.columns if column not in taken]
    # A state may hold the date or its parts, but a code such as 1.2.10 only looks like one.
    calendar = [column for column in taken if called([column], *DATE_NAMES, "month", "day", "hour")]
    found = time_columns(
        [column for column in table.columns if column not in taken or column in calendar]
    )
    if found and (found[0].kind in ("date", "clock") or (found[1:] and _are_years(found[0]))):
        if len(found) == 1 and not any(re.search("[1-9]0?:", cell) for cell in found[0].sample):
            numbered = (column for column in table.columns if _counts_periods(table, column))
            found += [column for column in numbered if _cycles_daily(table, found[0], column)][:1]
        return found
    found = time_columns(free)[:1] or called(free, *_COUNTERS)[:1]
    found = found or [column for column in free if re.search(_ELAPSED, column.name)][:1]
    if not found or found[0].kind != "number" or table.are_words(found[0]).any():
        return []
    values = table.numbers(found[0])
    spacings = np.diff(np.unique(values[~np.isnan(values)]))
    # A column called "time" may as well hold durations, which are not evenly spaced.
    is_even = len(spacings) and np.isclose(spacings, np.median(spacings), rtol=0.2).mean() > 0.5
    return found if is_even else []


def _are_years(column: Column) -> bool:
    return all(len(cell) == 4 for cell in column.sample)


def _counts_periods(table: Table, column: Column) -> bool:
    """Whether the column numbers the parts of a day, such as its 48 half hours."""
    if column.kind != "number" or not re.search(_PERIOD_WORDS, column.name):
        return False
    return not table.are_words(column).any() and _are_periods(table.numbers(column), 2)


def _are_periods(values: Floats, fewest: int) -> bool:
    """Whether they count up from 0 or 1, to at most the five-minute periods of a 25-hour day."""
    seen = np.unique(values[~np.isnan(values)])
    return fewest <= len(seen) <= 300 and seen[0] in (0, 1) and bool((np.diff(seen) == 1).all())


def _cycles_daily(table: Table, date: Column, period: Column) -> bool:
    """Whether the rows of one date mostly differ in their period."""
    same_day = np.diff(table.texts(date)[1]) == 0
    return bool(2 * np.sum(same_day & (np.diff(table.numbers(period)) != 0)) >= len(same_day))


def _times(table: Table, columns: list[Column], placed: Flags) -> Floats:
    """The times of these rows. Numbered periods divide their day evenly."""
    for column in columns:
        if doubt := zone_doubt(column.sample):
            table.notes.append(
                f"column {column.name!r}: {doubt}; if sites are to be aligned by these times, "
                "write the offset, such as +02:00"
            )
    *date, last = columns
    if date and last.kind == "number" and not called([last], "month", "day"):
        periods = table.numbers(last)[placed]
        # Up to 24 numbers are hours, unless their name says otherwise.
        if _counts_periods(table, last) or _are_periods(periods, 25):
            days, periods = table.times(date, placed), periods - periods.min()
            count = periods.max() + 1
            count = count if count % 25 else count * 24 / 25  # The clocks went back on one day.
            if count % 24:
                table.notes.append(
                    f"the {count:g} periods in column {last.name!r} are taken to fill each day; "
                    "if they do not, give their times of day instead"
                )
            are_day_numbers = date[0].kind == "number" and np.abs(days).max() < 1e6
            return days + periods * (1 if are_day_numbers else _DAY) / count
    return table.times(columns, placed)


def _check_unused_times(table: Table, taken: list[Column], episodes: Floats) -> None:
    """Speak of a column that looks like time, where nothing else has ordered the rows."""
    for column in table.columns:
        if column in taken and not called([column], *DATE_NAMES, *_COUNTERS):
            continue
        is_suspect = column.looks_like_time
        may_count = re.search(_COUNT_WORDS, column.name) or column.may_be_unix
        if not (is_suspect or (may_count and column.kind == "number")):
            continue
        if column.kind == "number" and not table.are_words(column).any():
            moves = np.sign(np.diff(table.numbers(column)))[np.diff(episodes) == 0]
            if (moves > 0).any() == (moves < 0).any() or len(np.unique(column.sample)) < 3:
                continue  # Durations rise and fall, and a flag has two values.
        else:
            cells = table.cells(column)[:SAMPLE_SIZE].to_pylist()
            fields = [list(map(int, re.findall(r"\d{1,20}", cell))) for cell in cells]
            moves = np.array([(b > a) - (b < a) for a, b in pairwise(fields)])
        falls = (moves < 0).sum() > 3 * (moves > 0).sum()  # A field such as the hour wraps round.
        cell = next(iter(column.sample), "")
        seen = f"column {column.name!r}, with cells such as {cell!r}, looks like time"
        fix = (
            "name it in time (--time), as numbers or as YYYY-MM-DD HH:MM:SS, or pass time=False "
            "(--time none) if the oldest row is first"
        )
        if falls and is_suspect and column not in taken:
            raise ValueError(f"{seen} and runs backwards; {fix}")
        if falls or (is_suspect and column not in taken and moves.any()):
            table.notes.append(f"{seen} but is not used, so the rows keep their order; {fix}")
            return


def _in_file_order(table: Table, episodes: Floats, column: Column | None) -> Order:
    """The rows as they stand. One with no episode stays in the episode above."""
    rows = np.arange(len(episodes))
    filled = np.nan_to_num(episodes[np.maximum.accumulate(rows * ~np.isnan(episodes))], nan=-1)
    opens = np.r_[True, np.diff(filled) != 0]
    firsts = np.unique(filled[opens], return_index=True)[1]
    if len(again := np.delete(rows[opens], firsts)):
        raise ValueError(
            f"{table.place(again[0], column)}: this episode came before, with others in between; "
            "give each episode its own name, or set time (--time) if their rows are mixed"
        )
    if column and column.kind == "number" and len(firsts) > 2 and (np.diff(firsts) < 0).all():
        table.notes.append(
            f"the episodes in column {column.name!r} count down; if the rows are newest first, "
            "set time (--time)"
        )
    return Order(rows, ~opens, opens, None)


def _in_time_order(
    table: Table, columns: list[Column], episodes: Floats, values: Floats, named: bool
) -> Order | None:
    """The rows sorted, or None if these columns were not `named` and do not tell the order."""
    placed = table.are_dated(columns) & ~np.isnan(episodes)
    if not placed.any():
        raise ValueError(f"column {columns[0].name!r} holds no times; {_NAME_TIME}")
    rows, times = np.flatnonzero(placed), _times(table, columns, placed)
    episode = episodes[rows].astype(np.int64)
    begins = np.full(episode.max() + 1, np.inf)
    np.minimum.at(begins, episode, times)
    order = np.lexsort((times, episode, begins[episode]))
    tied = np.flatnonzero((np.diff(times[order]) == 0) & (np.diff(episode[order]) == 0))
    one, other = rows[order[tied]], rows[order[tied + 1]]
    clashes = ~np.isclose(values[one], values[other], 0, 0, equal_nan=True).all(axis=1)
    if clashes.any():
        clash = _clash(table, columns[0], one[np.argmax(clashes)], other[np.argmax(clashes)])
        order = np.lexsort((episode, begins[episode]))  # The table's own order must then do.
        moves = np.sign(np.diff(times[order])[np.diff(episode[order]) == 0])
        if moves.sum() < 0:
            order = np.lexsort((-rows, episode, begins[episode]))
        within = np.diff(episode[order]) == 0
        set_back = np.r_[False, _clocks_go_back(times[order], within)]
        is_disordered = moves.sum() < 0 or (moves < 0).mean() > _MOST_BACKWARD
        if (named or is_disordered) and not set_back.any():
            raise ValueError(clash)
        if columns[0].kind == "number" and (moves < 0).any() and not set_back.any():
            # It may be the time of day.
            table.notes.append(f"{clash}. The rows keep their order")
            return None
    else:
        order = np.delete(order, tied + 1)
        set_back = np.zeros(len(order), bool)
    rows, times, opens = rows[order], times[order], np.r_[True, np.diff(episode[order]) != 0]
    waits = np.diff(times, prepend=times[0])
    usual = _usual(waits[~opens & (waits > 0)])
    follows = ~opens & ((np.abs(waits - usual) <= _TOLERANCE * usual) | (waits == 0) | set_back)
    # Where most episodes begin at one time, such as step 0, a later one has lost its first rows.
    usual_begin = np.median(times[opens])
    if (times[opens] == usual_begin).mean() > 0.5 and columns[0].kind == "number":
        opens &= times <= usual_begin
    return Order(rows, follows, opens, times)


def _clocks_go_back(times: Floats, within: Flags) -> Flags:
    """The moves that repeat an hour as summer time ends, if time moves on at all the others."""
    waits = np.diff(times)
    stalls, usual = within & (waits <= 0), _usual(waits[within & (waits > 0)])
    repeated = times[1:][stalls]
    months = repeated.astype("datetime64[s]").astype("datetime64[M]").astype(int) % 12 + 1
    # Clocks go back by an hour, once a year, between 23:00 and 04:00 in either hemisphere's autumn.
    fits = (np.abs(waits[stalls] + _HOUR - usual) <= _TOLERANCE * usual) & (times.min() > _DAY)
    fits &= ((repeated + _HOUR) % _DAY < 5 * _HOUR) & np.isin(months, (3, 4, 9, 10, 11))
    episodes = np.cumsum(~within)[stalls]
    are_yearly = ((np.diff(repeated) > 300 * _DAY) | (np.diff(episodes) > 0)).all()
    return stalls & bool(fits.all() and are_yearly)


def _clash(table: Table, column: Column, first: int, second: int) -> str:
    return (
        f"{table.place(second, column)}: the time {table.cell(second, column)!r} is also on "
        f"{table.place(first)}, with other values; {_NAME_TIME}, set episode (--episode) if the "
        "time starts again, agent (--agent) if each agent has a row, or "
        "add the zone if the clocks went back"
    )


def _usual(waits: Floats) -> float:
    """The time that a step takes: the commonest of the short waits, as gaps may be many."""
    if not len(waits):
        return 1.0
    short = np.quantile(waits, 0.1, method="lower")
    return float(np.median(waits[waits <= (1 + _TOLERANCE) * short]))
