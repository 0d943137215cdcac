"""The signal of a trace and its error bars, from one column or from two readouts."""

import numpy as np

from hmcjax.errors import InputError
from hmcjax.readers.headers import COUNT_WORDS, ERROR_WORDS, SIGNAL_WORDS, TIME_WORDS, Header
from hmcjax.readers.options import Choice
from hmcjax.readers.questions import Blank, option
from hmcjax.readers.table import Table

COMBINATIONS = {"difference": "a − b", "contrast": "2(a − b)/(a + b)", "ratio": "a/b"}


def is_noise(header: Header) -> bool:
    return header.says(ERROR_WORDS) and not header.says((TIME_WORDS - {"t"}) | {"x", "field"})


def is_signal(header: Header) -> bool:
    is_named = header.says(SIGNAL_WORDS) or header.key() == "y"
    return is_named and not header.says({*ERROR_WORDS, "fit", "model", "ref", "reference"})


def is_counts(header: Header) -> bool:
    is_named = header.says(COUNT_WORDS) or not COUNT_WORDS.isdisjoint(header.brackets)
    return is_named and not header.says(ERROR_WORDS)


def chosen_columns(table: Table, choice: Choice | None, name: str) -> list[int]:
    """The one or two columns that an option names. In a string, a comma parts the two."""
    if choice is None:
        return []
    if isinstance(choice, str) and not table.having(lambda header: header.text == choice):
        choice = choice.split(",")
    wanted = list(choice) if isinstance(choice, list | tuple) else [choice]
    columns = [table.find(str(item), option(name).replace("=...", "")) for item in wanted]
    if not 1 <= len(set(columns)) == len(columns) <= 2:
        raise table.error(f"{option(name)} takes one column, or two different ones.")
    return columns


def _could_be_error_bars(table: Table, signal: int, column: int) -> bool:
    """A second readout swings as far as the signal does. Error bars are far smaller."""
    values, bars = table.numbers(signal), table.numbers(column)
    return np.nanmin(bars) > 0 and np.nanmax(bars) < (np.nanmax(values) - np.nanmin(values)) / 2


def find_signal(
    table: Table, free: list[int], *, counts: bool, paired: bool
) -> tuple[list[int], list[int]]:
    """The signal's columns among `free`, and a column of error bars that only its place marks."""
    free = [column for column in free if not table.headers[column].says(ERROR_WORDS)]
    tests = (is_counts, is_signal) if counts else (is_signal, is_counts)
    groups = [[column for column in free if test(table.headers[column])] for test in tests]
    if paired:
        groups = [group for group in groups if len(group) == 2]
    found = next(filter(None, groups), free)
    if not found:
        raise table.error(f"there is no column of signal beside τ. {table.listing()}")
    if len(found) == 1 or (len(found) == 2 and (paired or counts)):
        return sorted(found, key=lambda column: table.headers[column].key() == "signal2"), []
    by_readout = sorted(found, key=lambda column: table.headers[column].says({"dark"}))
    pairs = zip(by_readout, ("bright", "dark"), strict=False)
    if len(found) == 2 and all(table.headers[column].says({word}) for column, word in pairs):
        return by_readout, []
    unnamed = not any(table.headers[column].text for column in found)
    if len(found) == 2 and unnamed and _could_be_error_bars(table, *found):
        return found[:1], found[1:]
    raise table.ask(
        f"the signal could be any of {table.label(*found[:20])}. Choose one with "
        f"{option('signal_column')}, and its error bars with {option('noise_column')}. For two "
        f"readout phases pass {option('combine', 'difference')}, and for photon counts "
        f"{option('counts', True)}, with both columns named if there are more than two.",
        signal_column=Blank("COLUMN"),
    )


def find_noise(table: Table, free: list[int], signal: list[int]) -> list[int]:
    """The columns of error bars among `free`: one for each column of signal, or none."""
    found = [column for column in free if is_noise(table.headers[column])]

    def belongs(bars: int, column: int) -> bool:
        """`contrast_err` belongs to `contrast`, `Error2` to `Signal2` and `Error` to `Signal`."""
        rest = [word for word in table.headers[bars].words if word not in ERROR_WORDS]
        words = list(table.headers[column].words)
        return rest in (words, [word for word in words if word != "signal"])

    own = [[bars for bars in found if belongs(bars, column)] for column in signal]
    if all(len(bars) == 1 for bars in own):
        return [bars[0] for bars in own]
    others = [column for column in free if column not in found and table.headers[column].words]
    found = [bars for bars in found if not any(belongs(bars, column) for column in others)]
    if len(found) > 1 or (found and len(signal) == 2):
        raise table.ask(
            f"it is not clear how to take from {table.label(*found)} the error bars of "
            f"{table.label(*signal)}. Name one for each with {option('noise_column')}, or pass "
            f"{option('noise_column', 'none')}.",
            noise_column=Blank("COLUMN"),
        )
    return found


def _poisson(table: Table, column: int, counts: np.ndarray) -> np.ndarray:
    if (bad := np.flatnonzero((counts < 0) | (np.abs(counts - np.round(counts)) > 1e-6))).size:
        raise table.error(
            f"{counts[bad[0]]:g} in {table.label(column)} is not a number of photons. Poisson "
            f"errors need raw sums, not rates or averages: choose them with "
            f"{option('signal_column')}, or leave out {option('counts', True)}.",
            bad[0],
        )
    return np.sqrt(np.maximum(counts, 1))  # a count of 0 is not exact


def _error_bars(table: Table, columns: list[int], signal: list[int]) -> list[np.ndarray]:
    if columns and len(columns) != len(signal):
        raise table.error(f"{option('noise_column')} must name one column for each of signal.")
    bars = [table.numbers(column) for column in columns]
    if bars and not np.any(np.nan_to_num(bars)):
        table.warn(f"The error bars in {table.label(*columns)} are all zero, and were left out.")
        return []
    fix = f"Correct it, or pass {option('noise_column', 'none')}."
    for column, values, own in zip(columns, bars, signal, strict=False):
        if "%" in table.headers[column].text and "%" not in table.headers[own].text:
            raise table.error(f"{table.label(column)} is in per cent, but the signal is not. {fix}")
        if (bad := np.flatnonzero(values <= 0)).size:
            message = (
                f"the error bar in {table.label(column)} is {values[bad[0]]:g}, not above zero."
            )
            raise table.error(f"{message} {fix}", bad[0])
    if bars:
        table.notes.append(f"The error bars come from {table.label(*columns)}.")
    return bars


def read_signal(
    table: Table, signal: list[int], noise: list[int], combine: str | None, counts: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """The signal and its error bars, propagated to first order for two independent readouts."""
    if combine is not None and combine not in COMBINATIONS:
        raise InputError(
            f"combine (--combine) is {combine!r}, but must be one of {[*COMBINATIONS]}."
        )
    if combine is not None and len(signal) != 2:
        raise table.error(
            f"{option('combine', combine)} needs two columns in {option('signal_column')}."
        )
    combine = combine or ("contrast" if counts else "difference")
    formula = f"{COMBINATIONS[combine]}, with a, b = " if len(signal) == 2 else ""
    table.notes.append(f"The signal is {formula}{table.label(*signal)}.")
    values = [table.numbers(column) for column in signal]
    if counts:
        bars = [_poisson(table, *pair) for pair in zip(signal, values, strict=True)]
        table.notes.append("The error bars are the Poisson errors of the counts.")
    else:
        bars = _error_bars(table, noise, signal)
    if len(values) == 1:
        return values[0], bars[0] if bars else None

    a, b = values
    with np.errstate(all="ignore"):  # a row that divides by zero is dropped as missing
        if combine == "contrast":
            result, slopes = 2 * (a - b) / (a + b), (4 * b / (a + b) ** 2, 4 * a / (a + b) ** 2)
        elif combine == "ratio":
            result, slopes = a / b, (1 / b, a / b**2)
        else:
            result, slopes = a - b, (1, 1)
        return result, np.hypot(slopes[0] * bars[0], slopes[1] * bars[1]) if bars else None
