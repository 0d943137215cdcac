"""The pulsed-measurement files of the qudi lab software, old and current.

Their headers hold Python reprs. The few values that matter are matched as text, never evaluated.
"""

import re
from dataclasses import dataclass

import numpy as np

from hmcjax.physics.sites import NV_ZERO_FIELD_MHZ
from hmcjax.readers.grid import QUDI_MARK
from hmcjax.readers.headers import Header
from hmcjax.readers.questions import Blank, option
from hmcjax.readers.sweeps import may_count_pulses
from hmcjax.readers.table import Table

_ELECTRON_MHZ_PER_GAUSS = 2.8025
# Hyperfine lines, temperature and a tilt of a degree or two each move the line by a few MHz.
_FIELD_SLACK_GAUSS, _FIELD_SLACK_SHARE = 2.0, 0.005
# qudi rounds each τ to its generator's samples, of which none is longer than this.
_TAU_SLACK_S = 4e-9
_MOST_HEADER_LINES = 2000


def _lines_mhz(field_gauss: float, tilt_deg: float) -> np.ndarray:
    """The frequencies from m_s = 0 to −1 and to +1 of an NV centre."""
    angle = np.radians(tilt_deg)
    along, across = _ELECTRON_MHZ_PER_GAUSS * field_gauss * np.array([np.cos(angle), np.sin(angle)])
    hamiltonian = np.diag([NV_ZERO_FIELD_MHZ - along, 0, NV_ZERO_FIELD_MHZ + along])
    hamiltonian += across / np.sqrt(2) * (np.eye(3, k=1) + np.eye(3, k=-1))
    energies, states = np.linalg.eigh(hamiltonian)
    zero = np.abs(states[1]).argmax()
    return np.abs(np.delete(energies, zero) - energies[zero])


@dataclass(frozen=True)
class QudiHeader:
    """What a qudi file says of its measurement. Old files say nothing.

    `stale` tells how the header disagrees with the axis, if it does. `pulses` is then None.
    """

    pulses: int | None = None
    drive_mhz: float | None = None
    stale: str = ""

    @property
    def field_gauss(self) -> float | None:
        """The aligned field that the drive implies for an NV centre."""
        if self.drive_mhz is None or self.stale:
            return None
        return round(abs(self.drive_mhz - NV_ZERO_FIELD_MHZ) / _ELECTRON_MHZ_PER_GAUSS, 1)

    def complete(self, table: Table, settings: dict[str, np.ndarray]) -> None:
        """Add the pulses and the transition to `settings`, and check those that it has."""
        if self.stale and "pulses" in settings:
            table.warn(f"{self.stale} The pulses given are used.")
        if self.pulses:
            settings.setdefault("pulses", np.full(table.lines.size, self.pulses))
            if (settings["pulses"] != self.pulses).any():
                table.warn(f"The pulses given are used, although qudi's header says {self.pulses}.")
            else:
                table.notes.append(f"qudi's header gives {self.pulses} pulse(s).")
        if self.drive_mhz is not None:
            self._use_drive(table, settings, self.drive_mhz)

    def _use_drive(self, table: Table, settings: dict[str, np.ndarray], drive_mhz: float) -> None:
        first = {name: values[0] for name, values in settings.items()}
        if "levels" in first and np.abs(first["levels"]).tolist() != [0, 1]:
            return  # the drive says nothing of these levels
        given = first["levels"][1] if "levels" in first else first.get("transition")
        transition, agrees = 1 if drive_mhz > NV_ZERO_FIELD_MHZ else -1, False
        drive = f"qudi's drive at {drive_mhz / 1e3:.4g} GHz"
        field, tilt = first.get("field_gauss", np.nan), first.get("tilt_deg", 0)
        if np.isfinite(field + tilt):
            lines = _lines_mhz(field, tilt)
            off_gauss = np.abs(lines - drive_mhz) / _ELECTRON_MHZ_PER_GAUSS
            if agrees := off_gauss.min() <= _FIELD_SLACK_GAUSS + _FIELD_SLACK_SHARE * field:
                transition = (-1, 1)[off_gauss.argmin()]
            else:
                implied = f" It means about {self.field_gauss:g} G." if self.field_gauss else ""
                table.warn(
                    f"{drive} does not fit {field:g} G, where an NV centre's lines are at "
                    f"{lines[0] / 1e3:.4g} and {lines[1] / 1e3:.4g} GHz.{implied} Check "
                    f"{option('field_gauss')} and {option('transition')}, unless the drive is "
                    "mixed up from that frequency or the defect is of another kind."
                )
        if self.stale and not agrees:
            return
        if given is None:
            settings["transition"] = np.full(table.lines.size, transition)
            table.notes.append(f"{drive} gives the transition to m_s = {transition:+d}.")
        elif given != transition:
            table.warn(
                f"The transition given, to m_s = {given:+g}, is used, although {drive} is that "
                f"to {transition:+d}. The wrong one turns the sign of every A∥."
            )

    def tau_is(self, table: Table, counts: np.ndarray | None) -> str:
        """The meaning of τ in the qudi generator that makes this many pulses."""
        known = set() if counts is None else set(counts[np.isfinite(counts)].tolist())
        pulses = {self.pulses} if self.pulses else known
        if pulses == {1}:
            return "half"
        fix = f"{option('tau_is', 'full')} or {option('tau_is', 'half')}"
        if not pulses:
            if not self.stale:
                table.warn(
                    "This qudi file does not name its sequence, so τ is left as saved. qudi's XY8 "
                    f"saves the full π–π spacing and its Hahn echo half. Give --pulses, or {fix}."
                )
            return "half"
        if any(count % 8 for count in pulses):
            raise table.ask(
                "qudi's own sequences have 1 pulse or a multiple of 8, so it is not known whether "
                f"this τ is the full π–π spacing or half of it. Pass {fix}.",
                tau_is=Blank("CONVENTION"),
            )
        if not self.pulses:
            table.warn(
                "This qudi file does not name its sequence. Its τ is taken as the full π–π "
                f"spacing, as qudi's XY8 saves it, and halved. To settle it, pass {fix}."
            )
        return "full"


def _value(text: str, pattern: str) -> str:
    found = re.search(pattern, text, re.IGNORECASE | re.MULTILINE)
    return found[1] if found else ""


def _name_columns(table: Table, text: str) -> None:
    """Current qudi names three columns at most, and heads the errors like the signal."""
    headings = _value(text, r"^\W{0,9}column_headers\s*=\s*['\"](.*)['\"]").split(";;")
    alternating = _value(text, r"^\W{0,9}alternating\s*=\s*(?:np\.)?(True|False)").lower()
    if len(headings) < 2:
        raise table.error(
            "this qudi file has no τ axis: it holds raw photon counts. Read the file whose name "
            "ends in _pulsed_measurement."
        )
    if alternating:
        names = (
            ["Signal", "Signal2", "Error", "Error2"]
            if alternating == "true"
            else ["Signal", "Error"]
        )
        if len(table.columns) - 1 not in (len(names), len(names) // 2):
            raise table.error(
                f"qudi's header says alternating={alternating}, which does not go with "
                f"{len(table.columns)} columns. Save the measurement again."
            )
        headings = [headings[0], *names]
    headings += [""] * len(table.columns)
    table.headers = [Header.of(heading) for heading in headings[: len(table.columns)]]


def _number(parameters: str, key: str) -> float | None:
    digits = r"\d{1,20}(?:\.\d{0,20})?(?:e[+-]?\d{1,2})?"
    found = _value(parameters, rf"['\"]{key}['\"]:\s*(?:np\.\w+\()?({digits})")
    return float(found) if found else None


def _disagreement(table: Table, method: str) -> str:
    """qudi saves the settings of the sequence generated last, which need not be the one run."""
    start, step, count = (_number(method, k) for k in ("tau_start", "tau_step", "num_of_points"))
    axis = table.numbers(0)
    if not np.isfinite(axis).any():
        return ""
    axis, rows = np.sort(axis[np.isfinite(axis)]), axis.size
    agrees = count in (None, rows)
    if may_count_pulses(table.headers[0]):
        agrees &= start is None
    elif start is not None:
        agrees &= abs(axis[0] - start) <= _TAU_SLACK_S + 0.01 * start
        if step is not None and axis.size == rows:
            span = step * (rows - 1)
            agrees &= abs(axis[-1] - axis[0] - span) <= _TAU_SLACK_S + 0.01 * span
    if agrees:
        return ""
    stated = [
        "" if count is None else f"{count:g} points",
        "" if start is None else f"from {start * 1e6:g} µs",
        "" if step is None else f"in steps of {step * 1e6:g} µs",
    ]
    return (
        f"qudi's header ({' '.join(filter(None, stated))}) and the axis ({rows} points from "
        f"{axis[0] * 1e6:g} to {axis[-1] * 1e6:g} µs) disagree. The header describes the sequence "
        "generated last and not the one measured, so its number of pulses is not trusted."
    )


def read_qudi(table: Table) -> QudiHeader | None:
    """Name the columns of a qudi file and return what its header says. None for any other file."""
    text = "\n".join(line[:10_000] for line in table.preamble[:_MOST_HEADER_LINES])
    if QUDI_MARK not in text.upper():
        is_old = any(header.key().startswith("controlledvariable") for header in table.headers)
        return QudiHeader() if is_old or "pulsed_measurement_logic" in text else None
    _name_columns(table, text)
    method = _value(text, r"^\W{0,9}generation method parameters\s*=(.*)")
    drive_hz = _number(text, "microwave_frequency")
    # qudi's default is the line at zero field, which says that the drive was set elsewhere.
    drive_mhz = drive_hz / 1e6 if drive_hz and drive_hz != 1e6 * NV_ZERO_FIELD_MHZ else None
    if stale := _disagreement(table, method):
        return QudiHeader(None, drive_mhz, stale)
    name = _value(method, r"'name':\s*'([^']*)'")
    order = re.search(r"'xy(4|8|16)_order':\s*(?:np\.\w+\()?(\d{1,9})", method)
    if order and not may_count_pulses(table.headers[0]):
        return QudiHeader(int(order[1]) * int(order[2]), drive_mhz)
    if re.match(r"rabi|ramsey|t1|hh_", name.lower()):
        table.warn(f"qudi names this sequence {name!r}, which is not an echo or an XY sequence.")
    return QudiHeader(1 if "hahn" in name.lower() else None, drive_mhz)
