"""Read a coherence trace."""

from dataclasses import dataclass
from operator import length_hint
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hmcjax.errors import InputError
from hmcjax.physics.trace import Experiment, Trace
from hmcjax.readers import delays, readout
from hmcjax.readers.arrays import table_from_columns
from hmcjax.readers.headers import GAUSS, MICROSECONDS, SIGNAL_WORDS, Header
from hmcjax.readers.qudi import read_qudi
from hmcjax.readers.readout import Choice
from hmcjax.readers.sources import load_table
from hmcjax.readers.table import Table, option

_SETTINGS = {
    "pulses": {"pulses", "npulses", "numpulses", "numberofpulses", "pulsenumber", "pulsecount"},
    "field_gauss": {"field", "bfield", "magneticfield", "b", "b0", "bz"},
    "transition": {"transition"},
}
_ROW_LABELS = {"index", "idx", "i", "row", "no", "nr", "id", "point", "unnamed0"}


@dataclass(frozen=True)
class Points:
    """A trace as read, whose `settings` may still lack the pulses and the field."""

    tau_us: np.ndarray
    signal: np.ndarray
    noise: np.ndarray | None
    settings: dict[str, Any]
    name: str
    notes: tuple[str, ...]

    @property
    def lacking(self) -> list[str]:
        return [name for name in ("pulses", "field_gauss") if name not in self.settings]

    def trace(self) -> Trace:
        if self.lacking:
            raise InputError(
                f"{self.name} does not give {' or '.join(self.lacking)}. Pass "
                f"{' and '.join(map(option, self.lacking))}, or add columns with those names."
            )
        rest = {"noise": self.noise, "name": self.name, "notes": self.notes, **self.settings}
        return Trace(self.tau_us, self.signal, **rest)


def _open(source: Any, sheet: str | int | None, decimal: str | None) -> Table:
    if isinstance(source, tuple | list) and len(source) in (2, 3):
        # A list of plain lists could be rows; arrays in it, or a tuple, can only be columns.
        is_long = any(hasattr(part, "shape") or length_hint(part) > 3 for part in source)
        if isinstance(source, tuple) or is_long:
            # The name of a Series says nothing of its unit: `frame.tau_ns / 1000` keeps it.
            return table_from_columns("trace", ("tau", "signal", "noise")[: len(source)], source)
    if np.ndim(source if hasattr(source, "dtype") else 0) == 2 and len(source) in (2, 3):
        source = source.T if source.shape[1] > 3 else source
    return load_table(source, "trace", sheet=sheet, decimal=decimal)


def _is_setting(header: Header, name: str) -> bool:
    key = header.key(GAUSS)
    return key in _SETTINGS[name] and (key not in ("b", "b0") or bool(header.unit(GAUSS)))


def _check_setting(table: Table, name: str, values: Any) -> np.ndarray:
    """The values as `Experiment` checks them, before anything is computed from them."""
    settings = {"pulses": 1, "field_gauss": 1, name: values}
    try:
        return getattr(Experiment(np.zeros(np.size(values)), **settings), name).astype(float)
    except InputError as error:
        raise table.error(f"{error} See {option(name)}.") from None


def _read_setting(table: Table, name: str, column: int | None, given: Any) -> np.ndarray | None:
    """One value for each row, from the column or the argument, which must agree."""
    rows = table.lines.size
    if given is not None:
        given = _check_setting(table, name, given)
        if given.size not in (1, rows):
            raise table.error(f"{name} has {given.size} values for {rows} rows. Give 1 or {rows}.")
        given = np.broadcast_to(given, rows)
    if column is None:
        return given
    values, header = table.numbers(column), table.headers[column]
    if name == "field_gauss":
        if header.brackets and not header.unit(GAUSS):
            raise table.error(f"the unit of {table.label(column)} is not known. Use G, mT or T.")
        values = delays.scaled(values, GAUSS[header.unit(GAUSS) or "gauss"])
    _check_setting(table, name, values[np.isfinite(values)])
    table.notes.append(f"{name} comes from {table.label(column)}.")
    if given is None:
        return values
    if (clash := np.flatnonzero(np.abs(values - given) > 1e-6 * np.abs(given))).size:
        raise table.error(
            f"the file gives {name} = {values[clash[0]]:g}, but {given[clash[0]]:g} was passed. "
            f"Leave out {option(name)}, or correct the file.",
            clash[0],
        )
    return given


def _in_range(
    table: Table, tau_us: np.ndarray, low: float | None, high: float | None
) -> np.ndarray:
    try:
        low, high = float(0 if low is None else low), float(np.inf if high is None else high)
    except (TypeError, ValueError):
        raise InputError("min_tau_us and max_tau_us must each be one number, in µs.") from None
    inside = (low <= tau_us) & (tau_us <= high)
    if not inside.any():
        raise table.error(
            f"no point is left from {low:g} to {high:g} µs, as τ runs from {tau_us.min():g} to "
            f"{tau_us.max():g} µs. Change {option('min_tau_us')} or {option('max_tau_us')}."
        )
    if not inside.all():
        table.notes.append(f"Kept the {inside.sum()} of {inside.size} points in the range of τ.")
    return inside


def read_points(
    source: Any,
    *,
    pulses: ArrayLike | None = None,
    field_gauss: ArrayLike | None = None,
    transition: ArrayLike | None = None,
    tau_column: str | int | None = None,
    signal_column: Choice | None = None,
    noise_column: Choice | None = None,
    tau_unit: str | None = None,
    tau_is: str | None = None,
    min_tau_us: float | None = None,
    max_tau_us: float | None = None,
    combine: str | None = None,
    counts: bool = False,
    sheet: str | int | None = None,
    decimal: str | None = None,
) -> Points:
    """`read_trace`, short of asking for the pulses and the field."""
    table = _open(source, sheet, decimal)
    qudi = read_qudi(table)

    signal = readout.chosen_columns(table, signal_column, "signal_column")
    finds_noise = noise_column is None and not counts
    no_noise = noise_column is None or str(noise_column).lower() == "none"
    if counts and not no_noise:
        raise InputError(f"Pass {option('counts', True)} or {option('noise_column')}, not both.")
    noise = [] if no_noise else readout.chosen_columns(table, noise_column, "noise_column")
    tau = None if tau_column is None else table.find(tau_column, "tau_column (--tau-column)")
    taken = [*signal, *noise, *([] if tau is None else [tau])]
    if len(set(taken)) < len(taken):
        raise table.error("one column was chosen twice. τ, signal and noise each need their own.")
    free = _data_columns(table, taken)

    given = {"pulses": pulses, "field_gauss": field_gauss, "transition": transition}
    settings = {}
    for name, value in given.items():
        found = [column for column in free if _is_setting(table.headers[column], name)]
        column = table.only(found, name, "Keep one of them, or rename the others.")
        free = [other for other in free if other != column]
        if (values := _read_setting(table, name, column, value)) is not None:
            settings[name] = values
    if qudi and qudi.pulses:
        settings.setdefault("pulses", np.full(table.lines.size, qudi.pulses))
        if (settings["pulses"] != qudi.pulses).any():
            table.warn(f"The pulses given are used, although qudi's header says {qudi.pulses}.")
        else:
            table.notes.append(f"qudi's header gives {qudi.pulses} pulse(s).")

    if tau is None:
        claims = (readout.is_signal, readout.is_counts, readout.is_noise)
        unclaimed = [c for c in free if not any(test(table.headers[c]) for test in claims)]
        tau = delays.find_tau(table, free, unclaimed)
    axis_us = delays.read_microseconds(table, tau, tau_unit)
    free = [
        c
        for c in free
        if c != tau and (c > tau or table.headers[c].text or not table.counts_rows(c))
    ]
    if not signal:
        alternates = qudi is not None and bool(table.having(lambda h: h.key() == "signal2"))
        paired = combine is not None or alternates
        signal, bars = readout.find_signal(table, free, counts=counts, paired=paired)
        noise = bars if finds_noise else noise
    free = [column for column in free if column not in signal + noise]
    if finds_noise and not noise:
        noise = readout.find_noise(table, free, signal)
    values, bars_of_values = readout.read_signal(table, signal, noise, combine, counts)
    if unused := [column for column in free if column not in noise]:
        table.notes.append(f"Not used: {table.label(*unused[:20])}.")

    needed = [
        axis_us,
        values,
        *settings.values(),
        *([] if bars_of_values is None else [bars_of_values]),
    ]
    rows = np.flatnonzero(table.complete_rows(needed))
    count = settings["pulses"][rows] if "pulses" in settings else None
    if tau_is is None and qudi:
        tau_is = qudi.tau_is(table, set() if count is None else set(map(int, count)))
    tau_is = tau_is or delays.convention_in_heading(table, tau)
    tau_us = delays.to_half_spacing(table, axis_us[rows], tau_is, count)
    inside = _in_range(table, tau_us, min_tau_us, max_tau_us)
    rows = rows[inside]
    return Points(
        tau_us[inside],
        values[rows],
        None if bars_of_values is None else bars_of_values[rows],
        {name: column[rows] for name, column in settings.items()},
        table.name,
        tuple(table.notes),
    )


def _data_columns(table: Table, taken: list[int]) -> list[int]:
    """The columns still to be given a role: not labels, row numbers or empty ones."""
    has_names = any(header.familiar for header in table.headers[1:])

    def holds_data(column: int) -> bool:
        header = table.headers[column]
        is_blank = column == 0 and has_names and header.text in ("", "#")
        if column in taken or is_blank or header.key() in _ROW_LABELS:
            return False
        if table.is_numeric(column):
            return True
        if readout.is_noise(header):
            table.warn(f"{table.label(column)} holds no numbers, so it gives no error bars.")
        # A named τ or signal that is empty or full of text must be reported, not passed over.
        return header.key(MICROSECONDS) in {"tau", *SIGNAL_WORDS}

    return list(filter(holds_data, range(len(table.columns))))


def read_trace(
    source: Any,
    *,
    pulses: ArrayLike | None = None,
    field_gauss: ArrayLike | None = None,
    transition: ArrayLike | None = None,
    tau_column: str | int | None = None,
    signal_column: Choice | None = None,
    noise_column: Choice | None = None,
    tau_unit: str | None = None,
    tau_is: str | None = None,
    min_tau_us: float | None = None,
    max_tau_us: float | None = None,
    combine: str | None = None,
    counts: bool = False,
    sheet: str | int | None = None,
    decimal: str | None = None,
) -> Trace:
    """Read a trace. Its points keep their order, and `Trace.notes` says what was decided.

    Args:
        source: A text table, `.xlsx`, `.npy`, `.npz` or qudi file, by path or open; a tuple
            `(tau, signal)` or `(tau, signal, noise)`; an array, a dict or a data frame.
        pulses, field_gauss, transition: Needed unless the source has columns of these names.
            `transition` is -1 by default.
        tau_column, signal_column, noise_column: A heading, or a number counted from 1. Signal
            and noise take two for two readouts. `noise_column="none"` leaves error bars out.
        tau_unit: "s", "ms", "us", "ns" or "ps". By default the heading's unit, or else µs.
        tau_is: "half" the spacing between π pulses, the "full" spacing, or the "total" time.
        min_tau_us, max_tau_us: The range to keep, in µs of half the spacing, ends included.
        combine: How two readouts a and b make the signal: "difference" a − b, "contrast"
            2(a − b)/(a + b) or "ratio" a/b. By default the difference, or for counts the contrast.
        counts: The signal's columns are photon counts, and get Poisson error bars.
        sheet: A workbook's sheet, by name or by number from 1.
        decimal: "." or ",", for a file whose numbers leave it open.
    """
    return read_points(**locals()).trace()
