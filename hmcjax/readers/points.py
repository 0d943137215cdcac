"""Give each column of one defect's table its role, and read the points."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hmcjax.errors import InputError
from hmcjax.physics.trace import Trace
from hmcjax.readers import conditions, defects, delays, readout, sweeps
from hmcjax.readers.headers import MICROSECONDS, SIGNAL_WORDS
from hmcjax.readers.options import Options
from hmcjax.readers.qudi import QudiHeader, read_qudi
from hmcjax.readers.questions import Blank, MissingOptions, Question, collecting, option
from hmcjax.readers.table import Table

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
        """The settings that a `Trace` needs and these points lack."""
        return [name for name in ("pulses", "field_gauss") if name not in self.settings]

    def trace(self) -> Trace:
        """The points as a `Trace`, if nothing is `lacking`."""
        if self.lacking:
            raise MissingOptions.of(self.name, [ask_for(name) for name in self.lacking])
        rest = {"noise": self.noise, "name": self.name, "notes": self.notes, **self.settings}
        return Trace(self.tau_us, self.signal, **rest)


def ask_for(setting: str, qudi: QudiHeader | None = None) -> Question:
    """The question for "pulses" or "field_gauss", with what a qudi header says of it."""
    if setting == "pulses":
        cause = qudi.stale if qudi and qudi.stale else "the number of π pulses is not given."
        return Question(f"{cause} Pass {option('pulses')}.", {"pulses": Blank("N")})
    likely = qudi.field_gauss if qudi else None
    hint = f" For an NV centre, the drive's frequency means about {likely:g} G." if likely else ""
    return Question(
        f"the field is not given.{hint} Pass {option('field_gauss')}, in gauss.",
        {"field_gauss": likely or Blank("GAUSS")},
    )


def _data_columns(table: Table, taken: list[int]) -> list[int]:
    """The columns still to be given a role: not labels, row numbers or empty ones."""
    has_names = any(header.familiar for header in table.headers[1:])

    def holds_data(column: int) -> bool:
        header = table.headers[column]
        is_blank = column == 0 and has_names and header.text in ("", "#")
        if column in taken or is_blank or header.key() in _ROW_LABELS:
            return False
        if table.is_numeric(column) or header.key() in ("levela", "levelb"):
            return True
        if readout.is_noise(header):
            table.warn(f"{table.label(column)} holds no numbers, so it gives no error bars.")
        # A named τ or signal that is empty or full of text must be reported, not passed over.
        return header.key(MICROSECONDS) in {"tau", *SIGNAL_WORDS}

    return list(filter(holds_data, range(len(table.columns))))


class _Roles:
    """Which column holds what. `free` are the columns of data that have no role yet."""

    def __init__(self, table: Table, options: Options) -> None:
        self.table, self.options = table, options
        no_noise = options.noise_column is None or str(options.noise_column).lower() == "none"
        if options.counts and not no_noise:
            raise InputError(
                f"Pass {option('counts', True)} or {option('noise_column')}, not both."
            )
        self.signal = readout.chosen_columns(table, options.signal_column, "signal_column")
        self.noise = readout.chosen_columns(
            table, None if no_noise else options.noise_column, "noise_column"
        )
        self.tau: int | None = None
        taken = [*self.signal, *self.noise]
        if options.tau_column is not None:
            self.tau = table.find(options.tau_column, "tau_column (--tau-column)")
            taken.append(self.tau)
        if len(set(taken)) < len(taken):
            raise table.error(
                "one column was chosen twice. τ, signal and noise each need their own."
            )
        self.free = _data_columns(table, taken)
        self.settings = conditions.find_columns(table, self.free)
        self._take(*self.settings.values())

    def _take(self, *columns: int) -> None:
        self.free = [column for column in self.free if column not in columns]

    def _is_swept(self, column: int | None) -> bool:
        values = np.empty(0) if column is None else self.table.numbers(column)
        return np.unique(values[np.isfinite(values)]).size > 1

    def _take_counts(self) -> None:
        """With no sweep of τ, a column headed `N` or `order` is what was swept."""
        table = self.table
        found = [c for c in self.free if sweeps.may_count_pulses(table.headers[c])]
        found = [column for column in found if self._is_swept(column)]
        if not found and self.options.tau_us is not None and len(self.free + self.signal) > 1:
            found = [c for c in self.free[:1] if not table.headers[c].familiar]
        if found and "pulses" not in self.settings:
            table.only(found, "the number of pulses", "Head that column pulses.")
            self.settings["pulses"] = found[0]
        self._take(*found)

    def find_axis(self) -> None:
        """Find τ. It stays None in a sweep over pulses whose τ the user gives."""
        table, fixed = self.table, self.options.tau_us
        if self.tau is not None and sweeps.counts_pulses(table.headers[self.tau]):
            raise table.error(
                f"{table.label(self.tau)} counts pulses, so it cannot be τ. Leave out "
                f"{option('tau_column')}, and give the fixed τ with {option('tau_us')}."
            )
        if self.tau is None:
            self.tau = delays.named_tau(table, self.free)
        if not self._is_swept(self.tau):
            self._take_counts()
        if self.tau is not None and fixed is not None:
            raise table.error(
                f"{option('tau_us')} is the fixed τ of a sweep over pulses, but this file gives τ "
                f"in {table.label(self.tau)}. Leave the option out."
            )
        if self.tau is None and fixed is None:
            claims = (readout.is_signal, readout.is_counts, readout.is_noise)
            unclaimed = [c for c in self.free if not any(f(table.headers[c]) for f in claims)]
            pulses = self.settings.get("pulses")
            is_first = bool(unclaimed) and unclaimed[0] == self.free[0] and len(self.free) > 1
            if pulses is not None and self._is_swept(pulses):
                is_first = is_first and table.headers[unclaimed[0]].key() == "x"
                if not is_first:
                    raise table.ask(
                        f"{table.label(pulses)} counts pulses or blocks of them, and no column "
                        "is headed τ, so this is a sweep over the number of pulses. Pass its "
                        f"fixed τ, half the spacing between π pulses in µs, as {option('tau_us')}.",
                        tau_us=Blank("US"),
                    )
            self.tau = delays.unnamed_tau(table, self.free, unclaimed)
        if (tau := self.tau) is not None:
            numbering = [c for c in self.free if c < tau and not table.headers[c].text]
            self._take(tau, *filter(table.counts_rows, numbering))

    def find_signal(self, is_qudi: bool) -> None:
        """Find the signal and its error bars, unless the user has chosen them."""
        table, options = self.table, self.options
        finds_noise = options.noise_column is None and not options.counts
        if not self.signal:
            alternates = is_qudi and bool(table.having(lambda header: header.key() == "signal2"))
            paired = options.combine is not None or alternates
            self.signal, bars = readout.find_signal(
                table, self.free, counts=options.counts, paired=paired
            )
            self.noise = bars if finds_noise else self.noise
        self._take(*self.signal, *self.noise)
        if finds_noise and not self.noise:
            self.noise = readout.find_noise(table, self.free, self.signal)
            self._take(*self.noise)

    def unused(self) -> list[int]:
        """Every column without a role, labels included."""
        used = {self.tau, *self.signal, *self.noise, *self.settings.values()}
        return [column for column in range(len(self.table.columns)) if column not in used]


def _fixed_tau(table: Table, options: Options) -> np.ndarray:
    try:
        tau_us = float(options.tau_us)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        tau_us = np.nan
    if not 0 < tau_us < np.inf or options.tau_unit not in (None, "us", "µs"):
        raise InputError(
            f"{option('tau_us')} must be one number above zero. It is in µs, and takes no "
            f"{option('tau_unit')}."
        )
    table.notes.append(f"τ is fixed at {tau_us:g} µs, and the number of pulses is swept.")
    return np.full(table.lines.size, tau_us)


def _in_range(table: Table, tau_us: np.ndarray, options: Options) -> np.ndarray:
    low, high = options.min_tau_us, options.max_tau_us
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


def points_of(
    table: Table, options: Options, name: str, asked: list[Question], needed: tuple[str, ...]
) -> Points:
    """Read one defect's table, or raise one `MissingOptions` for all that it leaves open.

    Args:
        table: The defect's rows.
        options: What the user says of them.
        name: The name of the result.
        asked: Questions about the file, to be put together with this table's own.
        needed: The settings to insist on, among "pulses" and "field_gauss".
    """
    asked = list(asked)
    qudi = read_qudi(table)
    roles = _Roles(table, options)
    settings = conditions.read_others(table, roles.settings, options)
    with collecting(asked):
        roles.find_axis()
    # Until τ is known, the column that holds it would pass for a second signal.
    if roles.tau is not None or "pulses" in roles.settings or options.tau_us is not None:
        with collecting(asked):
            roles.find_signal(qudi is not None)
    with collecting(asked):
        pulses = conditions.read_pulses(table, roles.settings.get("pulses"), options)
        if pulses is not None:
            settings["pulses"] = pulses
    if qudi:
        qudi.complete(table, settings)

    axis_us, tau_is = np.empty(0), options.tau_is
    if roles.tau is not None:
        with collecting(asked):
            axis_us = delays.read_microseconds(table, roles.tau, options.tau_unit)
        with collecting(asked):
            if tau_is is None and qudi:
                tau_is = qudi.tau_is(table, settings.get("pulses"))
            tau_is = tau_is or delays.convention_in_heading(table, roles.tau)
    elif options.tau_us is not None:
        axis_us = _fixed_tau(table, options)
    if roles.tau is not None and roles.signal and options.defect_column is None:
        with collecting(asked):
            defects.refuse_pooling(
                table, roles.unused()[:50], [table.numbers(roles.tau), *settings.values()]
            )
    if tau_is == "total" or (qudi and qudi.stale and options.tau_is is None):
        needed = ("pulses", *needed)
    for setting in dict.fromkeys(needed):
        if setting not in settings and setting not in roles.settings:
            asked.append(ask_for(setting, qudi))
    if asked:
        raise MissingOptions.of(table.name, asked, table.contents)

    values, bars = readout.read_signal(
        table, roles.signal, roles.noise, options.combine, options.counts
    )
    if roles.free:
        table.notes.append(f"Not used: {table.label(*roles.free[:20])}.")
    columns = np.column_stack(
        [axis_us, values, *settings.values(), values if bars is None else bars]
    )
    rows = np.flatnonzero(table.complete_rows(columns.T))
    count = settings["pulses"][rows] if "pulses" in settings else None
    tau_us = delays.to_half_spacing(table, axis_us[rows], tau_is or "half", count)
    inside = _in_range(table, tau_us, options)
    rows = rows[inside]
    return Points(
        tau_us[inside],
        values[rows],
        None if bars is None else bars[rows],
        {setting: column[rows] for setting, column in settings.items()},
        name,
        tuple(table.notes),
    )
