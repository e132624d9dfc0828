"""Columns whose roles do not fit together."""

import pandas as pd
import pytest

from dgtd_learners import read_log


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"agent": "s"}, "state and agent both name the column 's'"),
        ({"terminated": "end", "truncated": "end"}, "terminated and truncated both name"),
        ({"categorical": "r"}, "categorical must name state columns or actions, got 'r'"),
        ({"target_action": "end"}, "one column for each of action's 0, got 1"),
        ({"agent": "empty"}, "column 'empty' names no agent"),
        ({"reward_on": "leaving"}, 'reward_on must be "departure" or "arrival"'),
    ],
)
def test_roles_that_do_not_fit_are_refused(arguments, message):
    table = pd.DataFrame({"s": list("aba"), "r": [1, 2, 3], "end": [0, 0, 1], "empty": None})
    with pytest.raises(ValueError, match=message):
        read_log(table, "s", "r", **arguments)
