"""The τ axis of a trace: its column, its unit and its convention."""

import re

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
from hmcjax.readers.table import Table, option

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
_COUNTED_UNITS = {"cycles", "clk", "ticks", "samples", "bins"}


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
    if counts_rows and second_rises:
        return _first_unnamed(table, free[1:])
    # Row numbers have gaps once a table has been filtered.
    if counts_rows or (second_rises and first.size > 1 and (first % 1 == 0).all()):
        raise table.error(
            f"{table.label(free[0])} could be τ or the row number. Choose τ with "
            f"{option('tau_column')}."
        )
    return free[0]


def find_tau(table: Table, free: list[int], unclaimed: list[int]) -> int:
    """The τ column among `free` by its heading, or else among `unclaimed` by its place."""
    for test in (
        lambda header: header.words[:1] == ("tau",),
        lambda header: header.says({"tau", "taus"}),
        lambda header: not TIME_WORDS.isdisjoint(header.words[:1]),
        lambda header: header.unit(MICROSECONDS) and not header.familiar,
        lambda header: header.says(TIME_WORDS - {"t"}) or set(header.brackets) & {*MICROSECONDS},
    ):
        found = [
            c for c in table.having(test) if c in free and not table.headers[c].says(ERROR_WORDS)
        ]
        if (column := table.only(found, "τ", f"Choose with {option('tau_column')}.")) is not None:
            return column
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


def _unit(table: Table, column: int, longest: float, given: str | None) -> tuple[str, str]:
    """The axis's unit, and how it is known."""
    header, label = table.headers[column], table.label(column)
    stated = header.unit(MICROSECONDS)
    if given is not None:
        unit = unit_word(str(given))
        if unit not in MICROSECONDS:
            raise InputError(
                f"tau_unit (--tau-unit) is {given!r}, but must be s, ms, us, ns or ps."
            )
        if stated and MICROSECONDS[stated] != MICROSECONDS[unit]:
            table.warn(f"τ is read in {unit}, as asked, although its heading is {label}.")
        return unit, "as asked"
    if stated is None and (header.brackets or header.says(_COUNTED_UNITS)):
        raise table.error(
            f"the unit of {label} is not a known time. Give it with {option('tau_unit')}, or "
            "convert the column to µs."
        )
    if unit := stated or _unit_in_comments(table) or "":
        if longest * MICROSECONDS[unit] > _LONGEST_US:
            raise table.error(
                f"τ reaches {longest:g} {unit}, which is over a second. Give its real unit with "
                f"{option('tau_unit')}."
            )
        return unit, "from its heading" if stated else "from a comment"
    low, high = _USUAL_LONGEST_US
    if 0 < longest < low or longest > high:
        likely = "ns" if longest > high else "s" if longest < 1e-3 else "ms"
        aside = " If it is a frequency, this is no coherence trace." * (longest > _LONGEST_US)
        raise table.error(
            f"τ ({label}) has no unit and reaches {longest:g}, which looks more like {likely} than "
            f"µs. Pass {option('tau_unit', likely)}, or {option('tau_unit', 'us')} if it is µs."
            + aside
        )
    return "us", "assumed"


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
    unit, reason = _unit(table, column, float(np.nanmax(values, initial=0)), unit)
    table.notes.append(f"τ is {table.label(column)}, in {unit.replace('us', 'µs')} ({reason}).")
    return scaled(values, MICROSECONDS[unit])


def convention_in_heading(table: Table, column: int) -> str:
    """Half the spacing, unless the heading hints at something else."""
    header = table.headers[column]
    text = " ".join((*header.words, *header.brackets))
    hints = _OTHER_CONVENTIONS.search(text)
    if "half" not in text and (hints or re.search(r"\btau\W*/\s*2", plain(header.text).lower())):
        choices = "; ".join(f"{name!r} for {meaning}" for name, meaning in CONVENTIONS.items())
        raise table.error(
            f"{table.label(column)} may not be half the spacing between π pulses. Say what it is "
            f"with {option('tau_is')}: {choices}."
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
