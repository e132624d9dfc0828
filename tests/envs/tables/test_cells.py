import csv

import pyarrow as pa

from dgtd_envs.tables.cells import TEXT, split_cells, split_rows


def test_a_row_that_spans_lines_is_joined_and_keeps_its_first_line():
    rows, lines = split_rows('a,b\n1,"x\n\ny"\n2,z\n3,"v\nw"', notes := [])
    assert rows.to_pylist() == ["a,b", '1,"x  y"', "2,z", '3,"v w"']
    assert lines.tolist() == [1, 2, 5, 6]
    assert not notes


def test_a_stray_quote_ends_with_its_row_however_long_the_rest():
    count = csv.field_size_limit() // 200
    rows = pa.array(['1,"a', *["2," + "b" * 400] * count], TEXT)
    assert split_cells(rows, ",").to_pylist() == [["1", "a"], *[["2", "b" * 400]] * count]
