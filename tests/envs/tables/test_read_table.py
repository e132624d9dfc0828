import tracemalloc

import pandas as pd
import pytest

from dgtd_envs.tables.read import read_table


@pytest.mark.parametrize("end", [b"\n", b"\r"])
def test_a_line_may_be_as_long_as_the_limit_and_no_longer(tmp_path, end):
    path = tmp_path / "table.csv"
    path.write_bytes(end.join([b"x", b"1", b" " * 9_999_999 + b"2", b"3"]))
    table = read_table(path, ["x"])
    assert table.numbers(table.columns[0]).tolist() == [1, 2, 3]
    path.write_bytes(end.join([b"x", b"1", b" " * 10_000_000 + b"2", b"3"]))
    with pytest.raises(ValueError, match="longer than the limit"):
        read_table(path, ["x"])


def test_a_single_line_is_refused_in_little_memory(tmp_path):
    path = tmp_path / "table.csv"
    size = path.write_text("a,1.5," * 200_000)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="single line"):
            read_table(path, ["a"])
        assert tracemalloc.get_traced_memory()[1] < 3 * size
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("end", [b"\n", b"\r\n", b"\r"])
def test_a_control_character_is_traced_to_its_line(tmp_path, end):
    path = tmp_path / "table.csv"
    path.write_bytes(end.join([b"mode,cost", b"a,1", b"b\x00,2"]))
    with pytest.raises(ValueError, match="line 3 holds a control character"):
        read_table(path, ["cost"])


@pytest.mark.parametrize(
    ("values", "dtype"),
    [
        *(([0, 2], dtype) for dtype in ("int8", "Int64", "float16", "Sparse[int]", "category")),
        ([0, 2000], "timedelta64[ms]"),
    ],
)
def test_numbers_of_any_dtype_are_read(values, dtype):
    table = read_table(pd.DataFrame({"x": pd.Series(values, dtype=dtype)}))
    assert table.numbers(table.columns[0]).tolist() == [0, 2]
