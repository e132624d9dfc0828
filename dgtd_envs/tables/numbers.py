"""Read numbers written with currency signs, digit groups and either decimal mark."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .cells import TEXT, Floats, distinct, matches, refuse

MISSING = (
    r"(?i)^(?:|null|\(null\)|-?nan|nat|na|n\.a\.?|#?n/a|<na>|none|nd|n/d|\.|-+|–|—|\?+|\\N"
    r"|unavailable|unknown|undefined|missing|no[ _]?(?:data|value)|not[ _]available)$"
)
_CURRENCY = r"(?:[A-Z]{0,2}\$|[€£¥₹₩₽₺]|USD|EUR|GBP|JPY|CHF|CAD|AUD|CNY|INR|KRW|SEK|kr|zł)"
_PLAIN = r"^(?:-?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?)?$"
# Neither a code such as 007, nor a number that may have digit groups, such as 1,000.
_DECIMAL = re.compile(r"(?ai)[-+]?(?:inf|(?:0|[1-9]\d*)(?:\.\d*|,(?!\d{3}$)\d+)?(?:e[-+]?\d+)?)")
SET_DECIMAL = "set decimal (--decimal) to '.' or ','"
_NOT_FINITE = "{} is not a finite number; correct or empty it"


def _spelling(mark: str, group: str) -> str:
    # The {2,3} admits Indian grouping, as in 1,23,456. Accountants bracket negative numbers.
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{2,3}})*[{group} '’]\d{{3}})"
    digits = rf"(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+−]?\d+)?(?: *{_CURRENCY})?"
    sign, currency = "[-+−]", f"(?:{_CURRENCY} *)"
    return rf"^(?:(?:{sign}?{currency}?|{currency}{sign}){digits}|\({currency}?{digits}\))$"


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
NUMBER = "|".join(_SPELLINGS.values())


def is_missing(cell: str) -> bool:
    """Whether the cell is empty, or a word for that such as N/A."""
    return bool(re.match(MISSING, cell))


def blank_out(cells: pa.Array, na_values: Sequence[str]) -> pa.Array:
    """The cells, with these words, and these numbers to any number of decimals, made missing."""
    numbers = [value for value in map(_value, na_values) if value is not None]
    if cells.type == pa.float64():  # They may have been stored in single precision.
        with np.errstate(over="ignore"):
            found = np.isin(np.array(cells), [*numbers, *np.array(numbers, np.float32).tolist()])
        return pc.if_else(found, None, cells)
    text = cells.cast(TEXT).fill_null("")
    words, which = distinct(text)
    spelled = {value.casefold() for value in na_values}
    found = np.array([word.casefold() in spelled or _value(word) in numbers for word in words])
    return pc.if_else(found[which], "", text) if found.any() else cells


def _value(word: str) -> float | None:
    return float(word.replace(",", ".")) if _DECIMAL.fullmatch(word) else None


def is_number(cell: str) -> bool:
    """Whether the cell is a number, with either decimal mark."""
    return bool(re.match(NUMBER, cell))


def shown_mark(columns: Iterable[pa.Array]) -> str | None:
    """The decimal mark of the first cell that can be read in only one way."""
    for cells in columns:
        point, comma = (matches(cells, spelling) for spelling in _SPELLINGS.values())
        if (point != comma).any():
            return "." if point[np.argmax(point != comma)] else ","
    return None


def read_numbers(cells: pa.Array, mark: str) -> Floats:
    """A column's values, with NaN where a cell is missing."""
    written = cells
    if mark != "." or not matches(cells, _PLAIN).all():
        readable = matches(cells, _SPELLINGS[mark])
        faulty = ~readable & ~matches(cells, MISSING)
        has_other_mark = matches(cells.filter(faulty)[:1], NUMBER).any()
        misfit = f"{{}} does not fit the decimal mark {mark!r}; correct it or {SET_DECIMAL}"
        refuse(cells, faulty, misfit if has_other_mark else _NOT_FINITE)
        cells = pc.replace_substring_regex(pc.if_else(readable, cells, ""), "[(−]", "-")
        cells = pc.replace_substring_regex(cells, rf"{_CURRENCY}|[^-\deE{mark}]", "")
        cells = pc.replace_substring(cells, ",", ".")
    values = np.array(pc.if_else(pc.equal(cells, ""), "nan", cells).cast(pa.float64()))
    refuse(written, np.isinf(values), _NOT_FINITE)
    return values
