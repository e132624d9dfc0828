from datetime import UTC, datetime

import pyarrow as pa
import pytest

from dgtd_envs.tables.cells import TEXT, CellError
from dgtd_envs.tables.dates import is_date, read_times


@pytest.mark.parametrize(
    ("cell", "dayfirst", "day"),
    [
        ("02/03/2024", True, (2024, 3, 2)),
        ("02/03/2024", False, (2024, 2, 3)),
        *(
            (cell, dayfirst, day)
            for cell, day in [
                ("2024/02/03", (2024, 2, 3)),
                ("2024 Feb 3", (2024, 2, 3)),
                ("Feb 3, 2024", (2024, 2, 3)),
                ("Feb 2024", (2024, 2, 1)),
                ("02/2024", (2024, 2, 1)),
            ]
            for dayfirst in (True, False)
        ),
    ],
)
def test_dayfirst_orders_only_a_day_and_a_month_in_digits(cell, dayfirst, day):
    times = read_times(pa.array([cell], TEXT), None, dayfirst)
    assert times.tolist() == [datetime(*day, tzinfo=UTC).timestamp()]


def test_a_line_break_in_a_date_is_traced_to_its_cell():
    cells = ["31.01.2024", "01.02.2024\n(est.)", "02.02.2024"]
    assert list(map(is_date, cells)) == [True, False, True]
    with pytest.raises(CellError, match="cannot read the date") as caught:
        read_times(pa.array(cells, TEXT), None, None)
    assert caught.value.row == 1
