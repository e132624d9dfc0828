"""Read dates and times as numbers that grow with them."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import date
from itertools import permutations, product

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .cells import SAMPLE_SIZE, CellError, Floats, Integers, distinct, matches, refuse
from .numbers import NUMBER, read_numbers, shown_mark

# In English, German, French, Spanish, Italian, Dutch and Portuguese. A prefix serves.
_MONTHS = (
    "january januar jänner janvier enero gennaio januari janeiro",
    "february februar février febrero febbraio februari fevereiro",
    "march märz mrz mars marzo maart mrt março",
    "april avril abril aprile",
    "may mai mayo maggio mei maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)
_ZONES_AT: dict[float, str] = {
    **{-10: "hst", -9: "akst", -8: "pst akdt", -7: "mst pdt", -6: "cst mdt", -5: "est cdt"},
    **{-4: "edt ast", -3.5: "nst", -3: "adt brt art", -2.5: "ndt", 0: "z ut utc gmt wet"},
    **{1: "bst cet mez west wat", 2: "cest mesz eet sast cat", 3: "eest msk eat idt", 5: "pkt"},
    **{5.5: "ist", 7: "ict wib", 8: "awst hkt sgt", 9: "jst kst", 9.5: "acst", 10: "aest"},
    **{10.5: "acdt", 11: "aedt", 12: "nzst", 13: "nzdt"},
}
_ZONE_HOURS = {name: hours for hours, names in _ZONES_AT.items() for name in names.split()}
# Names that several zones share, and their hours in a column that also holds the other season's.
_SHARED_ZONES = {"ist": {"gmt": 1, "idt": 2}, "cst": {"cdt": -6}, "ast": {"adt": -4}}
_ZONE = r"[(\[]?([a-z]{1,5}|[a-z]+/[a-z_/]+|[a-z. ]+ time)[)\]]?"
_CLOCK = re.compile(
    r"(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\b\.?|h\b|uhr)?"
    rf" ?(?:{_ZONE})? ?(?:([-+])(\d\d?):?(\d\d)?(?: ?{_ZONE})?)?"
)
_DAY_AND_CLOCK = r"(?s)^(?P<day>.*?)(?:(?:t|,? +(?:at +)?)(?P<clock>\d\d?:\d\d.*))?$"
_DASH = "\N{EN DASH}"
# Other spellings, and how they become a day followed by a clock.
_RESPELLINGS = {
    r"^((?:19|20)\d\d[01]\d[0-3]\d)[t _-]?([0-2]\d)([0-5]\d)([0-5]\d)(z?)$": r"\1 \2:\3:\4\5",
    r"^((?:19|20)\d\d[01]\d[0-3]\d)[t _-]?([0-2]\d)([0-5]\d)$": r"\1 \2:\3",
    r"^((?:19|20)\d\d[01]\d[0-3]\d)[t _-]?([0-2]\d)$": r"\1 \2:00",
    r"^\[?(\d\d/?[a-z]{3}/?\d{4}):(\d\d:[^\]]*)\]?$": r"\1 \2",  # Apache and SAS
    r"^(\d{4}-\d\d-\d\d)[t _](\d\d)$": r"\1 \2:00",
    r"^(\d{4}-\d\d-\d\d)[t _-](\d\d)[-.](\d\d)[-.](\d\d(?:\.\d+)?)$": r"\1 \2:\3:\4",
    r"^(q[1-4])[-/ ]?(\d{4})$": r"\2\1",
    r"^(.*) (\d\d?:\d\d.*) (\d{4})$": r"\1 \3 \2",
    r"^(\S+[-/.]\d+[-/.]\d+) (?:klo )?(\d\d?)[.h](\d\d)$": r"\1 \2:\3",
    r"^(\S+[-/.]\d+[-/.]\d+) (?:klo )?(\d\d?)\.(\d\d)\.(\d\d)$": r"\1 \2:\3:\4",
    # An interval counts from its start.
    rf"(\d:\d\d(?: ?[ap]m)?)(?: - | ?{_DASH} ?| to )(?:\S+ )?\d\d?:[\d:]+(?: ?[ap]m)?": r"\1",
}
_NO_YEAR = re.compile(r"\d\d?[-/.]\d\d?\.?|\d\d?\.?[- ][^\W\d]{3,}\.?|[^\W\d]{3,}\.? +\d\d?")
_DAY = 86_400


def is_date(cell: str) -> bool:
    """Whether the cell is a date, with or without a time of day."""
    if re.fullmatch(r"\d{0,7}(?:[.,]\d*)?|\d{9,}|\D*", text := cell.lower()):
        return False
    day, clock = re.findall(_DAY_AND_CLOCK, _respelled(text))[0]
    day += " 1972" * bool(clock and _NO_YEAR.fullmatch(day))
    return any(math.isfinite(_day(day, dayfirst) + _clock(clock)[0]) for dayfirst in (True, False))


def is_clock(cell: str) -> bool:
    """Whether the cell is a time of day, such as 15:30."""
    return ":" in cell and bool(_CLOCK.fullmatch(_respelled(cell.lower())))


def _respelled(text: str) -> str:
    for spelling, plain in _RESPELLINGS.items():
        text = re.sub(spelling, plain, text)
    return text


def zone_doubt(cells: Iterable[str]) -> str | None:
    """What to say if these times name a zone whose offset is not certain."""
    clocks = (re.sub(r"^.*?(?=\d\d?:\d\d)", "", _respelled(cell.lower())) for cell in cells)
    zones = {zone for _, zone in map(_clock, clocks) if zone}
    for zone in sorted(zones):
        if zone not in _ZONE_HOURS:
            return f"the zone {zone.upper()!r} is unknown, and is read as UTC"
        if zone in _SHARED_ZONES and zones.isdisjoint(_SHARED_ZONES[zone]):
            hours = _ZONE_HOURS[zone]
            return f"the zone {zone.upper()!r} is ambiguous, and is read as UTC{hours:+}"
    return None


def read_times(cells: pa.Array, clocks: pa.Array | None, dayfirst: bool | None) -> Floats:
    """Seconds, in UTC where a zone is given. Counts, years and serials stay as they are."""
    offsets = np.zeros(len(cells)) if clocks is None else _read_clocks(clocks)
    if offsets.min() > 1e8:  # Unix times, beside which a date says nothing.
        return offsets
    cells = _without_ends(cells)
    for (unit, per_second), zone in product({"us": 1e6, "ns": 1e9}.items(), (None, "UTC")):
        with suppress(pa.ArrowInvalid):
            # A sample goes first, as Arrow is slow to refuse a whole column.
            cells[:SAMPLE_SIZE].cast(kind := pa.timestamp(unit, zone))
            return np.array(cells.cast(kind).cast(pa.int64())) / per_second + offsets
    # As numbers, 20240131 and 31012024 would hide the calendar.
    calendar = r"^(?:(?:\d{3,4}|\d\d?\.)(?:19|20)\d\d|(?:19|20)\d\d[01]\d[0-3]\d(?:\d\d){0,3})$"
    if matches(cells, NUMBER).all():
        if matches(cells, calendar).all():
            try:
                return _read_dates(cells, offsets, dayfirst)
            except CellError:
                if matches(cells, r"^[\d.]{1,4}(?:19|20)\d\d$").all():
                    raise
        return _in_one_unit(read_numbers(cells, shown_mark([cells]) or ".")) + offsets / _DAY
    if matches(cells, r"^\d\d?:\d\d[^-/]*$").all():
        times = np.unwrap(clock := _read_clocks(cells), period=_DAY)
        if (times != clock).any() and np.diff(times).min() < 0 < np.diff(times).max():
            refuse(cells, times != clock, "the clock may have passed midnight; add the dates")
        return times
    return _read_dates(cells, offsets, dayfirst)


def _without_ends(cells: pa.Array) -> pa.Array:
    """Cut 02:00-03:00 to its start. It looks like an offset, but a zone has only two of those."""
    ending = r"(\d:\d\d)-(\d\d?:\d\d)(?::00)?$"
    ends = (re.search(ending, cell) for cell in cells[:SAMPLE_SIZE].to_pylist())
    pairs = {(end[1], end[2]) for end in ends if end}
    are_intervals = len({end for _, end in pairs}) > 2 and any(
        start == end[-4:] for (start, _), (_, end) in permutations(pairs, 2)
    )
    return pc.replace_substring_regex(cells, ending, r"\1") if are_intervals else cells


def _in_one_unit(values: Floats) -> Floats:
    """Unix times as seconds, even if the file changes its unit part of the way through."""
    seconds = values / 1000 ** np.floor(np.log10(np.maximum(values / 1e8, 1)) / 3)
    return seconds if ((seconds > 1e8) & (seconds < 4e9)).all() else values


def is_unix_time(value: float) -> bool:
    """Whether it could count seconds, or ms, µs or ns, from 1970 to between 1982 and 2065."""
    return any(4e8 < value / 1000**k < 3e9 for k in range(4))


def _read_dates(cells: pa.Array, offsets: Floats, dayfirst: bool | None) -> Floats:
    text = pc.utf8_lower(cells)
    for spelling, plain in _RESPELLINGS.items():
        if matches(text[:SAMPLE_SIZE], spelling).any():
            text = pc.replace_substring_regex(text, spelling, plain, max_replacements=1)
    (days, day), (clocks, clock) = map(distinct, pc.extract_regex(text, _DAY_AND_CLOCK).flatten())
    offsets = offsets + _clocks(clocks, clock)
    orders = (True, False) if dayfirst is None else (dayfirst,)
    no_year = all(map(_NO_YEAR.fullmatch, days)) and (offsets.any() or _are_days(days))
    read = _days_of_no_year if no_year else _days
    tried = [read(days, day, order) + offsets for order in orders]
    readings = [times for times in tried if not np.isnan(times).any()]
    if not readings:
        row = max(np.isnan(times).argmax() for times in tried)
        cell, fix = cells[row].as_py(), "write it as YYYY-MM-DD or remove the row"
        if is_date(cell):
            fix = "day and month are swapped, so correct it or set dayfirst (--date-order)"
        raise CellError(row, f"cannot read the date {cell!r}; {fix}")
    first, last = readings[0], readings[-1]
    if (np.argsort(first, kind="stable") != np.argsort(last, kind="stable")).any():
        dmy = "dayfirst=True (--date-order dmy) for day/month"
        mdy = "dayfirst=False (--date-order mdy) for month/day"
        refuse(cells, first != last, f"the date order of {{}} is ambiguous; set {dmy} or {mdy}")
    return min(readings, key=lambda times: float(np.ptp(times)))  # The other one invents gaps.


def _are_days(texts: list[str]) -> bool:
    """Whether Oct 15 is a day, not a month of 2015: its number changes faster than its month."""
    numbers = [int(re.findall(r"\d+", text)[0]) for text in texts]
    months = [re.sub(r"[\d\W]", "", text) for text in texts]
    if ". " in texts[0] or not months[0]:
        return True
    turns = sum(map(str.__ne__, months, months[1:]))
    return 0 < turns < int(np.count_nonzero(np.diff(numbers))) and max(numbers) <= 31


def _days(texts: list[str], which: Integers, dayfirst: bool) -> Floats:
    return np.array([_day(text, dayfirst) for text in texts])[which]


def _days_of_no_year(texts: list[str], which: Integers, dayfirst: bool) -> Floats:
    """Days of 1971, or of 1972 if there is a 29 February, which run on past New Year."""
    for year, length in ((1971, 365), (1972, 366)):
        days = _days([f"{text} {year}" for text in texts], which, dayfirst)
        if not np.isnan(days).any():
            unwrapped = np.unwrap(days, period=length * _DAY)
            turns = np.diff(np.round((unwrapped - days) / _DAY))
            # Rows that cross New Year both ways are merely out of order.
            return days if (turns > 0).any() and (turns < 0).any() else unwrapped
    return days


def _clocks(texts: list[str], which: Integers) -> Floats:
    """Each row's seconds since midnight, or NaN. One unknown zone keeps the order; two may not."""
    seconds, names = zip(*map(_clock, texts), strict=True)
    zones, hours = set(names) - {""}, dict(_ZONE_HOURS)
    for zone in zones & set(_SHARED_ZONES):
        for other in zones & set(_SHARED_ZONES[zone]):
            hours[zone] = _SHARED_ZONES[zone][other]
    if (unknown := sorted(zones - set(hours))) and len(zones) > 1:
        problem = f"the zone {unknown[0].upper()!r} is unknown; write its offset, such as +02:00"
        raise CellError(np.argmax(which == names.index(unknown[0])), problem)
    return np.subtract(seconds, [3600 * hours.get(name, 0) for name in names])[which]


def _read_clocks(cells: pa.Array) -> Floats:
    """Seconds since midnight, from 15:30, 153000, 1530, 15 or a fraction of a day."""
    if not matches(cells, NUMBER).all():
        texts, which = distinct(pc.utf8_lower(_without_ends(cells)))
        seconds = _clocks(list(map(_respelled, texts)), which)
        refuse(cells, np.isnan(seconds), "cannot read the time {}; write it as HH:MM:SS")
        return seconds
    values = read_numbers(cells, shown_mark([cells]) or ".")
    largest = 1e5 if matches(cells, r"^0\d{5}$").any() else values.max()
    if largest <= 24:
        return values * (_DAY if largest < 1 else 3600)
    if largest > 2.4e8:
        return _in_one_unit(values)
    digits = values * (100 if largest <= 2400 else 1 if largest <= 240_000 else 0.001)
    hours, minutes, seconds = digits // 10_000, digits // 100 % 100, digits % 100
    if max(minutes.max(), seconds.max()) >= 60:  # A count since midnight.
        return values * (60 if largest <= 1440 else 1 if largest <= _DAY else 0.001)
    return 3600 * hours + 60 * minutes + seconds


def _day(text: str, dayfirst: bool) -> float:
    """Seconds from 1970 to that day, or NaN."""
    try:
        return (_calendar_day(text, dayfirst) - date(1970, 1, 1)).total_seconds()
    except (ValueError, OverflowError):
        return math.nan


def _calendar_day(text: str, dayfirst: bool) -> date:
    if period := re.fullmatch(r"(\d{4})[- ]?([wqm])(\d\d?)", text):  # 2024-W05, 2024Q1, 2024M01
        if period[2] == "w":
            return date.fromisocalendar(int(period[1]), int(period[3]), 1)
        return date(int(period[1]), 1 + (int(period[3]) - 1) * (3 if period[2] == "q" else 1), 1)
    text = re.sub(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", "", text)
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th)\b(?: of)?| de |[年月日년월일]", " ", text)
    text = re.sub(r"^((?:19|20)\d\d)(\d\d)(\d\d)$", r"\1-\2-\3", text)
    fields = re.findall(r"\d+|[^-\d/., ]+", text)
    words = [field for field in fields if not field.isdigit()]
    digits = [field for field in fields if field.isdigit()]
    if len(words) == 1 and len(words[0]) >= 3:
        (month,) = [str(n) for n, names in enumerate(_MONTHS, 1) if f" {words[0]}" in f" {names}"]
        day, year = ["1", *digits] if len(digits) == 1 else digits
    elif re.fullmatch(r"\d{4}[-/]\d\d?|\d\d?[-/]\d{4}", text):
        day, month, year = "1", *sorted(digits, key=len)
    elif words or re.search(r"\d,\d|\b\d{3}\b", text):  # 1 012.50 is a price.
        raise ValueError(text)
    else:
        day, month, year = digits
    if len(day) == 4:
        day, year = year, day
    elif len(digits) == 3 and not dayfirst:
        day, month = month, day
    return date(_full_year(year), int(month), int(day))


def _full_year(year: str) -> int:
    if len(year) == 4:
        return int(year)
    if len(year) != 2:
        raise ValueError(year)
    # Records lie in the past, so 62 is 1962 although strptime makes it 2062.
    latest = date.today().year + 5
    return latest - (latest - int(year)) % 100


def _clock(text: str) -> tuple[float, str]:
    """Seconds since midnight less any offset, or NaN; and the zone's name if there is no offset."""
    clock = _CLOCK.fullmatch(" ".join(text.split()) or "0:00")
    if not clock or int(clock[1]) > 24 or int(clock[2]) > 59:
        return math.nan, ""
    hour, minute, second, half, zone, sign, zone_hour, zone_minute, _ = clock.groups("")
    hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    offset = 60 * int(zone_hour or 0) + int(zone_minute or 0)
    minutes = 60 * hours + int(minute) + (offset if sign == "-" else -offset)
    return 60 * minutes + float(second.replace(",", ".") or 0), "" if sign else zone
