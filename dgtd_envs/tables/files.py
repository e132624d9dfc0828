"""Open a file by its content, whatever its name: text, compressed text, Parquet or a workbook."""

import bz2
import gzip
import lzma
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from io import BytesIO
from pathlib import Path
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc

from .cells import TEXT
from .columns import plain

PARQUET, ZIP = b"PAR1", b"PK\x03\x04"
_LONGEST_LINE = 10_000_000  # bytes: a hundred for each of the most columns that a table may have
_BLOCK = 2**16
_DECOMPRESSORS: dict[bytes, Callable] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
}
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def read_bytes(path: Path) -> bytes:
    """The content, decompressed. It starts with `ZIP` only if it is a workbook."""
    with path.expanduser().open("rb") as file:
        head = file.peek(16)
        try:
            if head.startswith(ZIP):
                return _unzip(file.read())
            for signature, decompress in _DECOMPRESSORS.items():
                if re.match(signature, head):
                    return _read_lines(decompress(file))
        except _DAMAGE as error:
            raise ValueError(f"cannot decompress the file ({error}); export it again") from None
        return file.read() if head.startswith(PARQUET) else _read_lines(file)


def _unzip(content: bytes) -> bytes:
    """The archive's only file, or a workbook as it is."""
    archive = zipfile.ZipFile(BytesIO(content))
    if "xl/workbook.xml" in archive.namelist():
        return content
    # macOS adds hidden files to an archive.
    names = [n for n in archive.namelist() if n[-1:] != "/" and not Path(n).name.startswith(".")]
    if len(names) != 1:
        raise ValueError(f"the archive holds {len(names)} files; unpack the table, as CSV or .xlsx")
    return _read_lines(archive.open(names[0]))


def _read_lines(stream: IO[bytes]) -> bytes:
    """Stop at a line that is too long, before it fills the memory."""
    content, length = BytesIO(), 0  # of the line that is being read
    while block := stream.read(min(_BLOCK, _LONGEST_LINE + 1 - length)):
        content.write(block)
        end = max(map(block.rfind, b"\n\r"))
        length = length + len(block) if end < 0 else len(block) - end - 1
    if length > _LONGEST_LINE:
        raise ValueError(
            f"a line is longer than the limit of {_LONGEST_LINE:,} bytes; a table needs a line "
            "for each row"
        )
    return content.getvalue()


def parquet_columns(content: bytes) -> tuple[list[list[str]], list[pa.Array]]:
    """The row of names, and the columns."""
    from pyarrow import parquet

    try:
        table = parquet.ParquetFile(pa.BufferReader(content)).read()
    except (OSError, pa.ArrowException) as error:
        raise ValueError(f"cannot read the Parquet file ({error}); export it again") from None
    names, arrays = table.column_names, [typed(column) for column in table.columns]
    for index in (table.schema.pandas_metadata or {}).get("index_columns", ()):
        if not isinstance(index, dict) or index["name"] in names:
            continue
        if index["name"] is not None or index["step"] != 1:  # It was kept as a range.
            names.append(str(index["name"] or "row index"))
            arrays.append(pa.array(range(index["start"], index["stop"], index["step"])))
    return [names], arrays


def typed(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """The column as float64, integers, timestamps or trimmed text. Durations become seconds."""
    array = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if pa.types.is_duration(array.type):
        per_second = 1000.0 ** ("s", "ms", "us", "ns").index(array.type.unit)
        return pc.divide(array.cast(pa.int64()).cast(pa.float64(), safe=False), per_second)
    if pa.types.is_floating(array.type) or pa.types.is_decimal(array.type):
        return array.cast(pa.float64())
    if pa.types.is_integer(array.type) or pa.types.is_timestamp(array.type):
        return array
    try:
        return pc.utf8_trim_whitespace(array.cast(TEXT))
    except pa.ArrowException:  # lists, records and raw bytes
        return pa.array([cell if cell is None else str(cell) for cell in array.to_pylist()], TEXT)


def sheet_text(content: bytes, names: Sequence[str], decimal: str | None, notes: list[str]) -> str:
    """The first of a workbook's sheets that hold the most of `names`, as CSV with its rows."""
    try:
        sheets = {title: rows for title, rows in _sheets(content) if any(map(any, rows))}
    except ImportError:
        raise ValueError("an .xlsx file needs openpyxl: pip install 'dgtd[excel]'") from None
    except (*_DAMAGE, KeyError, SyntaxError, TypeError) as error:
        raise ValueError(f"cannot read the workbook ({error}); save it again") from None
    if not sheets:
        raise ValueError("the workbook is empty; save it again")
    wanted, hits = set(map(plain, names)), {}
    for title, rows in sheets.items():
        words = {cell for row in rows for cell in row if isinstance(cell, str)}
        hits[title] = len(wanted.intersection(map(plain, words)))
    best, *others = [title for title in sheets if hits[title] == max(hits.values())]
    if others:
        notes.append(f"read the sheet {best!r} alone, and not {', '.join(map(repr, others))}")

    def spell(cell: object) -> str:
        text = "" if cell is None else " ".join(str(cell).replace('"', '""').split())
        return f'"{text.replace(".", decimal or ".") if isinstance(cell, float) else text}"'

    width = max(map(len, sheets[best]))
    padded = ((*row, *[None] * (width - len(row))) for row in sheets[best])
    return "\n".join(",".join(map(spell, row)) for row in padded)


def _sheets(content: bytes) -> Iterator[tuple[str, list[tuple]]]:
    import openpyxl

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        for sheet in openpyxl.load_workbook(BytesIO(content), read_only=True, data_only=True):
            sheet.reset_dimensions()  # Some programs state them wrongly.
            yield sheet.title, list(sheet.values)
