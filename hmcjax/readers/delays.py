"""The τ axis of a trace: its column, its unit and its convention."""

import re
from collections.abc import Callable

import numpy as np

from hmcjax.errors import InputError
from hmcjax.readers.headers import (
    ERROR_WORDS,
    FREQUENCY_WORDS,
    KILOHERTZ,
    MICROSECONDS,
    TIME_WORDS,
    Header,
    plain,
    unit_word,
)
from hmcjax.readers.questions import Blank, option
from hmcjax.readers.table import Table

CONVENTIONS = {
    "half": "half the spacing between π pulses",
    "full": "the full spacing between π pulses",
    "total": "the total time 2Nτ",
}
# Read as µs, an axis that ends outside this range is far more often in s, ms or ns.
_USUAL_LONGEST_US = (0.05, 200.0)
_LONGEST_US = 1e6
_OTHER_CONVENTIONS = re.compile(
    r"total|full|spacing|evolution|precession|inter ?pulse|sequence|^2 |\b(?:two|n) ?tau"
)
_TOTAL_TIME = re.compile(r"total (?:free )?(?:evolution |precession )?times?\b|2 n ?tau\b")
_COUNTED_UNITS = {"cycles", "clock", "clocks", "clk", "ticks", "samples", "bins"}
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
# With fewer points, whole numbers say nothing of a clock.
_FEWEST_WHOLE = 8
# The headings of τ, the clearest first.
TAU_HEADINGS: tuple[Callable[[Header], object], ...] = (
    lambda header: header.words[:1] in (("tau",), ("taus",)),
    lambda header: header.says({"tau", "taus"}),
    lambda header: not TIME_WORDS.isdisjoint(header.words[:1]),
    lambda header: header.unit(MICROSECONDS) and not header.familiar,
    lambda header: header.says(TIME_WORDS - {"t"}) or set(header.brackets) & {*MICROSECONDS},
    lambda header: header.words and _COUNTED_UNITS.issuperset(header.words),
)


def _is_frequency(header: Header) -> bool:
    is_inverse = re.search(r"\b1\s*/\W*(?:2\W*)?(?:tau|[mnu]?s)\b", plain(header.text).lower())
    is_symbol = header.key() in ("f", "nu", "ν", "omega", "ω") and not header.unit(MICROSECONDS)
    return bool(header.unit(KILOHERTZ) or header.says(FREQUENCY_WORDS) or is_inverse or is_symbol)


def _first_unnamed(table: Table, free: list[int]) -> int:
    """The first column, unless it only numbers the rows."""
    if len(free) < 3:
        return free[0]
    first, second = (table.numbers(column) for column in free[:2])
    second_rises = (np.diff(second[np.isfinite(second)]) >= 0).all()
    counts_rows = table.counts_rows(free[0])
    if counts_rows and second_rises and not table.counts_rows(free[1]):
        return _first_unnamed(table, free[1:])
    # Row numbers have gaps once a table has been filtered.
    if counts_rows or (second_rises and first.size > 1 and (first % 1 == 0).all()):
        raise table.ask(
            f"{table.label(free[0])} could be τ or the row number. Choose τ with "
            f"{option('tau_column')}.",
            tau_column=Blank("COLUMN"),
        )
    return free[0]


def named_tau(table: Table, free: list[int]) -> int | None:
    """The column among `free` whose heading names τ, if there is one."""
    for test in TAU_HEADINGS:
        headers = ((column, table.headers[column]) for column in free)
        found = [column for column, head in headers if test(head) and not head.says(ERROR_WORDS)]
        if len(found) > 1:
            raise table.ask(
                f"τ could be any of {table.label(*found[:20])}. Choose with "
                f"{option('tau_column')}.",
                tau_column=Blank("COLUMN"),
            )
        if found:
            return found[0]
    return None


def unnamed_tau(table: Table, free: list[int], unclaimed: list[int]) -> int:
    """The column among `unclaimed` whose place marks it as τ."""
    if not unclaimed or len(free) < 2:
        raise table.error(
            f"a trace needs a column of τ and one of signal. {table.listing()} Head the first "
            f"tau_us, or choose it with {option('tau_column')}."
        )
    is_first = unclaimed[0] == free[0]
    column = _first_unnamed(table, free) if is_first else unclaimed[0]
    header = table.headers[column]
    if header.key() not in ("", "x") and not _is_frequency(header) and not header.brackets:
        table.warn(
            f"No heading names τ, so {table.label(column)} is used. See {option('tau_column')}."
        )
    return column


def _unit_in_comments(table: Table) -> str | None:
    pattern = r"\btau\s*(?:[(\[/_]|in\s)\s*([a-z]+)\b"
    text = plain("\n".join(line[:1000] for line in table.preamble)).lower()
    # "Time (s): 600" is how long the measurement took, so these must end their line.
    alone = r"^\W*(?:time|delay|t|units?)(?: in |\s*[:=(\[]\s*)([a-z]+)[)\].]?\s*$"
    words = re.findall(pattern, text) + re.findall(alone, text, re.MULTILINE)
    units = {unit for unit in words if unit in MICROSECONDS}
    return units.pop() if len(units) == 1 else None


def _parse_unit(text: str) -> tuple[float, str] | None:
    """A time such as "ns" or "4 ns", as its size in µs and its name."""
    spelt = re.sub(r"[\s*×]", "", plain(text[:200]).lower())
    found = re.fullmatch(rf"({_NUMBER})?([a-z.]+)", spelt)
    if not found or (unit := unit_word(found[2])) not in MICROSECONDS:
        return None
    name, count = unit.replace("us", "µs"), float(found[1] or 1)
    if not 0 < count < np.inf:
        return None
    return count * MICROSECONDS[unit], name if count == 1 else f"steps of {count:g} {name}"


def _unit_in_heading(header: Header) -> tuple[float, str] | None:
    """The unit of `tau_ns`, and that of `tau_4ns` or `tau (4 ns cycles)`."""
    text = plain(header.text[:200].rpartition("/")[2]).lower()
    periods = re.findall(rf"(?:^|[_\s(\[x×])({_NUMBER} ?[a-z]+)", text)
    periods += [word for word in header.brackets if "(" not in text and "[" not in text]
    return next(filter(None, map(_parse_unit, [*periods, header.unit(MICROSECONDS) or ""])), None)


def _assume_microseconds(table: Table, label: str, values: np.ndarray) -> None:
    """Ask for the unit of an axis that names none, unless it looks like µs."""
    longest, (low, high) = values.max(initial=0), _USUAL_LONGEST_US
    is_whole = bool((values % 1 == 0).all())
    clock = f"{option('tau_unit', '4ns')} for a clock of 4 ns"
    if is_whole and longest > high:
        raise table.ask(
            f"τ ({label}) has no unit and holds whole numbers up to {longest:g}, which may be "
            f"clock cycles or ns. Pass {clock}, {option('tau_unit', 'ns')}, or another unit.",
            tau_unit=Blank("UNIT"),
        )
    if 0 < longest < low or longest > high:
        likely = "ns" if longest > high else "s" if longest < 1e-3 else "ms"
        aside = " If it is a frequency, this is no coherence trace." * bool(longest > _LONGEST_US)
        raise table.ask(
            f"τ ({label}) has no unit and reaches {longest:g}, which looks more like {likely} than "
            f"µs. Pass {option('tau_unit', likely)}, or {option('tau_unit', 'us')} if it is µs."
            + aside,
            tau_unit=likely,
        )
    if is_whole and values.size >= _FEWEST_WHOLE:
        table.warn(
            f"τ ({label}) has no unit and holds whole numbers, which are taken as µs. If they "
            f"are clock cycles, pass their period: {clock}. If they count pulses, pass the fixed "
            f"τ as {option('tau_us')}."
        )


def _unit(table: Table, column: int, values: np.ndarray, given: str | None) -> tuple[float, str]:
    """The axis's unit in µs, and in words with how it is known."""
    header, label = table.headers[column], table.label(column)
    stated = _unit_in_heading(header)
    if given is not None:
        if (unit := _parse_unit(str(given))) is None:
            raise InputError(
                f"tau_unit (--tau-unit) is {given!r}, but must be s, ms, us, ns or ps, alone or "
                "after a number above zero, as in 4ns."
            )
        if stated and not np.isclose(stated[0], unit[0], atol=0):
            table.warn(f"τ is read in {unit[1]}, as asked, although its heading is {label}.")
        return unit[0], f"{unit[1]} (as asked)"
    if stated is None and (header.brackets or header.says(_COUNTED_UNITS)):
        raise table.ask(
            f"the unit of {label} is not a known time. Give it with {option('tau_unit')}: for "
            "clock cycles their period, such as 4ns.",
            tau_unit=Blank("UNIT"),
        )
    if unit := stated or _parse_unit(_unit_in_comments(table) or ""):
        if values.max(initial=0) > _LONGEST_US / unit[0]:
            raise table.ask(
                f"τ reaches {values.max():g} {unit[1]}, which is over a second. Give its real "
                f"unit with {option('tau_unit')}.",
                tau_unit=Blank("UNIT"),
            )
        return unit[0], f"{unit[1]} (from {'its heading' if stated else 'a comment'})"
    _assume_microseconds(table, label, values)
    return 1.0, "µs (assumed)"


def scaled(values: np.ndarray, factor: float | np.ndarray) -> np.ndarray:
    """A change of unit without its rounding error: 2.6e-07 s gives 0.26 µs, not 0.2599…"""
    if np.all(factor == 1):
        return values
    return np.array([float(f"{value:.15g}") for value in (values * factor).tolist()])


def read_microseconds(table: Table, column: int, unit: str | None) -> np.ndarray:
    """The axis in µs, in the file's own convention."""
    if _is_frequency(table.headers[column]):
        raise table.error(
            f"the axis {table.label(column)} is a frequency, so this is a spectrum and not a "
            "coherence trace. Give a sweep of τ, or if another column holds τ, pass "
            f"{option('tau_column')}."
        )
    values = table.numbers(column)
    if (negative := np.flatnonzero(values < 0)).size:
        raise table.error(
            f"τ is negative ({values[negative[0]]:g}), but is a delay. Correct the row, or choose "
            f"another column with {option('tau_column')}.",
            negative[0],
        )
    size_us, told = _unit(table, column, values[np.isfinite(values)], unit)
    table.notes.append(f"τ is {table.label(column)}, in {told}.")
    return scaled(values, size_us)


def convention_in_heading(table: Table, column: int) -> str:
    """Half the spacing, unless the heading names the total time or hints at something else."""
    header = table.headers[column]
    text = " ".join((*header.words, *header.brackets))
    if _TOTAL_TIME.match(text) and "half" not in text:
        return "total"
    hints = _OTHER_CONVENTIONS.search(text)
    if "half" not in text and (hints or re.search(r"\btau\W*/\s*2", plain(header.text).lower())):
        choices = "; ".join(f"{name!r} for {meaning}" for name, meaning in CONVENTIONS.items())
        raise table.ask(
            f"{table.label(column)} may not be half the spacing between π pulses. Say what it is "
            f"with {option('tau_is')}: {choices}.",
            tau_is=Blank("CONVENTION"),
        )
    return "half"


def to_half_spacing(
    table: Table, axis_us: np.ndarray, tau_is: str, pulses: np.ndarray | None
) -> np.ndarray:
    if tau_is not in CONVENTIONS:
        raise InputError(f"tau_is (--tau-is) is {tau_is!r}, but must be half, full or total.")
    if tau_is == "half":
        return axis_us
    table.notes.append(f"The axis is {CONVENTIONS[tau_is]}, and was converted to half the spacing.")
    if tau_is == "full":
        return axis_us / 2
    if pulses is None:
        raise table.error(f"τ cannot be found from the total time without {option('pulses')}.")
    return scaled(axis_us, 0.5 / pulses)
