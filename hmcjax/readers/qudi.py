"""The pulsed-measurement files of the qudi lab software, old and current.

Their headers hold Python reprs. The few values that matter are matched as text, never evaluated.
"""

import re
from dataclasses import dataclass

from hmcjax.readers.grid import QUDI_MARK
from hmcjax.readers.headers import Header
from hmcjax.readers.table import Table, option


@dataclass(frozen=True)
class QudiSequence:
    """What a qudi file says of its sequence: `pulses` is None in the files that do not say."""

    pulses: int | None

    def tau_is(self, table: Table, pulses: set[int]) -> str:
        """The meaning of τ in the qudi generator that makes this many pulses."""
        pulses = {self.pulses} if self.pulses else pulses
        if pulses == {1}:
            return "half"
        fix = f"{option('tau_is', 'full')} or {option('tau_is', 'half')}"
        if not pulses:
            table.warn(
                "This qudi file does not name its sequence, so τ is left as saved. qudi's XY8 "
                f"saves the full π–π spacing and its Hahn echo half. Give --pulses, or {fix}."
            )
            return "half"
        if any(count % 8 for count in pulses):
            raise table.error(
                "qudi's own sequences have 1 pulse or a multiple of 8, so it is not known whether "
                f"this τ is the full π–π spacing or half of it. Pass {fix}."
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
    headings = _value(text, r"^\W*column_headers\s*=\s*['\"](.*)['\"]").split(";;")
    alternating = _value(text, r"^\W*alternating\s*=\s*(?:np\.)?(True|False)").lower()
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


def read_qudi(table: Table) -> QudiSequence | None:
    """Name the columns of a qudi file and return its sequence. None for any other file."""
    text = "\n".join(line[:10_000] for line in table.preamble)
    if QUDI_MARK not in text.upper():
        is_old = any(header.key().startswith("controlledvariable") for header in table.headers)
        return QudiSequence(None) if is_old or "pulsed_measurement_logic" in text else None
    _name_columns(table, text)
    method = _value(text, r"^\W*generation method parameters\s*=(.*)")
    name = _value(method, r"'name':\s*'([^']*)'")
    if order := _value(method, r"'xy8_order':\s*(?:np\.\w+\()?(\d{1,9})"):
        return QudiSequence(8 * int(order))
    if "hahn" in name.lower():
        return QudiSequence(1)
    if re.match(r"rabi|ramsey|t1|hh_", name.lower()):
        table.warn(f"qudi names this sequence {name!r}, which is not an echo or an XY sequence.")
    return QudiSequence(None)
