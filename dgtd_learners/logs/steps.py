"""From a table's cells to a `Log`."""

from dataclasses import replace
from itertools import cycle, zip_longest

import numpy as np

from dgtd_envs.tables.table import Table
from dgtd_learners.aliases import Flags, Floats, Integers
from dgtd_learners.logs.links import RowLinks, link_rows, note_losses, on_departure
from dgtd_learners.logs.log import Log
from dgtd_learners.logs.long_format import align, note_shared_times, spread, widen
from dgtd_learners.logs.order import order_rows
from dgtd_learners.logs.roles import Roles, find_roles
from dgtd_learners.logs.suspects import note_meter
from dgtd_learners.logs.unused import note_unused
from dgtd_learners.logs.values import read_categories, read_codes, read_flags, read_values


def log_of(
    table: Table, name: str, names: dict[str, list[str]], use_time: bool, reward_on: str | None
) -> Log:
    """The steps in the columns that `names` lists, under each of `read_log`'s arguments."""
    columns = find_roles(table, names)
    values, categories = read_values(table, columns)
    free = [c for c in table.columns if not any(c in own for own in columns.values())]
    # `lead` has a row for each time, and `matched` the rows of `table` that go with each.
    if columns["agent"]:
        lead, order, matched, agents = align(table, columns, values, use_time)
        values, widths = widen(table, values, matched)
    else:
        lead, order, agents = table, order_rows(table, columns, values, use_time), names["reward"]
        values, matched = values.take(order.rows), order.rows[:, None]
        widths = [1] * len(categories)
        note_shared_times(table, order, values.episodes, free + columns["state"])
    continues = ~order.opens & np.r_[False, ~values.over[:-1]]
    for column, rewards in zip(cycle(columns["reward"]), values.rewards.T):
        note_meter(table, column, rewards, continues)
    as_logged, is_named = values, bool(columns["episode"])
    values, moved = on_departure(table, order, values, reward_on)
    links = link_rows(order, values, is_named, moved)
    note_losses(lead, order, values, links)
    states, risk_set = values.states[links.known], links.risk_set
    kept = risk_set.thinned(states)
    ends = kept[risk_set.terminated & ~risk_set.censored]
    if 2 * ends.sum() < len(ends):
        table.notes.append(
            f"left out {(~ends).sum():,} of the {len(ends):,} terminal steps and their rewards, as "
            "the other episodes are cut short at the same age; if those end there too, mark them "
            "as terminated, and otherwise log their final states"
        )
    rows, going_on = order.rows[links.known], risk_set.rows[kept & ~risk_set.terminated]
    pairs = rows[np.array([going_on, going_on + 1])]
    note_unused(lead, columns, free, rows[risk_set.rows[kept]], pairs)
    has_episodes = is_named or links.terminated.any() or (values.cuts == 1).any()
    if not kept.any() or (has_episodes and not links.starts.any()):
        needs = (
            "found no steps: a step needs a row with a state and every reward, and then a row "
            "with a state, one step later in the same episode; and some episode needs its first row"
        )
        raise ValueError("; ".join([needs, *dict.fromkeys(table.notes)]))
    labels, categories = _labelled(names["state"], categories, widths, agents)
    log = Log(
        name=name,
        agents=agents,
        columns=labels,
        categories=list(map(_used, states.T, categories)),
        states=states,
        **risk_set.steps(kept),
        starts=np.flatnonzero(links.starts) if has_episodes else None,
        risk_set=risk_set if risk_set.terminated.any() else None,
    )
    if columns["action"]:
        resets = links.starts & moved
        log = _with_actions(log, table, columns, names["action"], matched[links.known], resets)
    plain = link_rows(order, as_logged, is_named, False) if moved else links
    return replace(log, uncorrected=_uncorrected(log, plain))


def _uncorrected(log: Log, links: RowLinks) -> Log | None:
    """The log with all the steps of these links, if they are not its own."""
    steps = links.risk_set.steps(~links.risk_set.censored)
    if np.array_equal(steps["rows"], log.rows) or not len(steps["rows"]):
        return None
    starts = np.flatnonzero(links.starts) if log.has_episodes else None
    return replace(log, **steps, starts=starts, risk_set=None)


def _with_actions(
    log: Log, table: Table, columns: Roles, names: list[str], rows: Integers, resets: Flags
) -> Log:
    """The log with the actions, and the target's, that are in these rows of the table.

    `rows` has a column for each agent in long format. `resets` marks the episodes' first rows
    where rewards are logged on arrival: a column that is empty on those is logged on arrival too.
    """
    codes, categories = [], []
    for column, wanted in zip_longest(columns["action"], columns["target_action"]):
        cells, known = read_codes(table, column, column in columns["categorical"])
        both = [spread(cells, rows)]
        if wanted and known is None:
            is_flag = wanted.kind != "number" and np.isin(cells[~np.isnan(cells)], (0, 1)).all()
            both.append(
                spread(read_flags(table, wanted) if is_flag else table.numbers(wanted), rows)
            )
        elif wanted and known is not None:  # The two columns share one list of categories.
            cells, known = read_categories(table, wanted, known=known)
            both.append(spread(cells, rows))
        both = [
            np.roll(x, -1, 0) if resets.any() and np.isnan(x[resets]).all() else x for x in both
        ]
        codes.append(np.array(np.broadcast_arrays(*both)))
        categories.append(known)
    labels, categories = _labelled(names, categories, [x.shape[2] for x in codes], log.agents)
    arrays = dict(zip(("actions", "target_actions"), np.concatenate(codes, axis=2), strict=False))
    return replace(log, action_columns=labels, action_categories=categories, **arrays)


def _labelled(
    names: list[str], categories: list[list[str] | None], widths: list[int], agents: list[str]
) -> tuple[list[str], list[list[str] | None]]:
    """The names and categories of the columns, where a wide one has become one for each agent."""
    labels, repeated = [], []
    for name, known, width in zip(names, categories, widths, strict=True):
        labels += [name] if width == 1 else [f"{name}[{agent}]" for agent in agents]
        repeated += [known] * width
    return labels, repeated


def _used(places: Floats, names: list[str] | None) -> list[str] | None:
    """The categories that are left, to which `places` is renumbered."""
    if names is None:
        return None
    used, places[:] = np.unique(places, return_inverse=True)
    return [names[int(place)] for place in used]
