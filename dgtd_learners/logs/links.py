"""Which rows are steps. None crosses a gap, a missing value or the end of an episode."""

from typing import NamedTuple

import numpy as np

from dgtd_envs.tables.table import Table
from dgtd_learners.aliases import Flags
from dgtd_learners.logs.censoring import RiskSet, state_kinds
from dgtd_learners.logs.order import Order
from dgtd_learners.logs.values import Values

_FEW = 2  # Fewer episodes or rows than this show no pattern.
_MOST_OF_THE_STARTS = 0.9  # A few episodes may have lost their first row.
_ZERO_BY_CHANCE = 1e-4  # Below this chance, rewards of 0 on all first rows are no accident.


class RowLinks(NamedTuple):
    """What R rows in order are to one another."""

    known: Flags  # (R,) the row has a state
    terminated: Flags  # (R,) the row's step ends its episode
    starts: Flags  # for each row that has a state, whether it starts an episode
    risk_set: RiskSet


def on_departure(
    table: Table, order: Order, values: Values, reward_on: str | None
) -> tuple[Values, bool]:
    """The values with each reward on the row that its step leaves, and whether any moved."""
    goes_on = _next(order.follows) & ~values.over
    unpaid, zero = np.all(np.isnan(values.rewards), axis=1), np.all(values.rewards == 0, axis=1)
    known = ~np.isnan(values.states).any(axis=1)
    firsts = (order.opens | np.r_[False, values.over[:-1]]) & goes_on & known
    others, count = known & ~firsts, firsts.sum()
    if reward_on is None and count and (others & ~goes_on).any():
        settle = 'set reward_on (--reward-on) to "arrival", or to "departure" if they are not'
        doubt = f"; if rewards are logged on arrival, a row after their step's state, {settle}"
        if unpaid[firsts].mean() > _MOST_OF_THE_STARTS:
            if count >= _FEW and unpaid[others & ~goes_on].mean() < 0.5:
                reward_on = "arrival"
                table.notes.append(
                    "the episodes' first rows have no reward and their last rows have one, so "
                    "rewards are taken as logged on arrival and moved to the row before; to "
                    'confirm it, set reward_on (--reward-on) to "arrival"'
                )
            elif not unpaid[others].any():
                table.notes.append(f"only the first row has no reward{doubt}")
        elif zero[firsts].all() and zero[others].mean() ** count < _ZERO_BY_CHANCE:
            # A state that never pays explains the zeros, unless it pays when it comes again.
            begins = np.isin(kinds := state_kinds(values.states), kinds[firsts])
            if count >= _FEW and (~zero & ~unpaid & begins).any():
                table.notes.append(f"every episode's first reward is 0{doubt}")
    if reward_on != "arrival":
        return values, False
    rewards = np.where(goes_on[:, None], np.roll(values.rewards, -1, axis=0), np.nan)
    return values._replace(rewards=rewards), True


def link_rows(order: Order, values: Values, has_names: bool, ends_are_states: bool) -> RowLinks:
    """Link each row to the next where both hold what a step needs.

    `has_names` says that a column names the episodes, and `ends_are_states` that the row which is
    marked as terminated shows the final state, and not the last step.
    """
    known = ~np.isnan(np.c_[values.states, values.episodes]).any(axis=1)
    lacking = np.isnan(values.rewards)
    paid, unpaid = np.all(~lacking, axis=1), np.all(lacking, axis=1)
    terminated, over, goes_on = values.ends == 1, values.over, _next(order.follows)
    after_end = np.r_[False, over[:-1] & (np.diff(values.episodes) == 0)]
    if has_names:  # Episodes may be padded to one length with rows that end them again.
        known &= ~(after_end & over)
    # After an end, a row that leads nowhere only shows the final state.
    starts = order.opens | (after_end & (goes_on | over))
    # Units and remarks may stand between the header and the first row.
    starts[np.argmax(~unpaid | ~np.isnan(values.states).all(axis=1))] |= starts[0]
    goes_on &= (values.cuts == 0) | _next(after_end & ~starts & unpaid)
    ends_are_states |= bool(terminated.sum() >= _FEW and unpaid[terminated].all())
    if ends_are_states:
        starts, terminated = starts & ~terminated, _next(terminated) & goes_on
    is_step = terminated | (goes_on & _next(known) & (values.ends == 0))
    # Where the final state has a row, a terminal step is lost as easily as any other.
    at_risk = known & paid & (is_step if ends_are_states else ~np.isnan(values.ends))
    rows = np.arange(len(known))
    begins = starts | (np.abs(np.diff(values.episodes, prepend=0)) > 0)
    ages = rows - np.maximum.accumulate(rows * begins)
    every = RiskSet(np.cumsum(known) - 1, values.rewards, terminated, order.times, ages, ~is_step)
    return RowLinks(known, terminated, starts[known], every.take(at_risk))


def note_losses(table: Table, order: Order, values: Values, links: RowLinks) -> None:
    """Count the rows that were of no use, and the gaps. A final state needs no reward."""
    is_last = ~_next(order.follows) | ((values.ends == 1) & ~links.terminated) | (values.cuts == 1)
    flagged = ~np.isnan(values.ends + values.cuts)
    whole = links.known & flagged & (~np.isnan(values.rewards).any(axis=1) | is_last)
    lost, after_gap = np.ones(len(table.lines), bool), np.zeros(len(table.lines), bool)
    lost[order.rows] = ~whole
    after_gap[order.rows] = ~order.follows & ~order.opens & np.r_[False, ~values.over[:-1]]
    table.note("skipped {} with a missing value, or repeating another", lost)
    table.note("found {} after a gap in time, across which no step is taken", after_gap)
    ends = values.ends == 1
    if order.opens[ends].all() and (ends & _next(order.follows)).sum() > _FEW:
        table.notes.append(
            "episodes terminate only on their first rows, and then go on; if the rows are newest "
            "first, reverse them or set time (--time)"
        )


def _next(flags: Flags) -> Flags:
    return np.r_[flags[1:], False]
