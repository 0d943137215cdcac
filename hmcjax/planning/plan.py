"""The result of `design`: points for a lab to measure."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hmcjax.errors import InputError
from hmcjax.store.atomic import atomic_write

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = ("tau_us", "pulses", "field_gauss")
_HEADER = ",".join(COLUMNS)


def require_replaceable(path: str | os.PathLike[str]) -> Path:
    """Refuse a path that holds anything but a plan, such as a plan with its signal filled in."""
    target = Path(path).expanduser()
    if os.path.isdir(target):
        raise InputError(f"{target} is a folder. Name a file, such as {target / 'plan.csv'}.")
    if not os.path.exists(target):
        return target
    with suppress(OSError, UnicodeError):
        if os.path.isfile(target):
            with open(target, encoding="utf-8-sig") as file:
                header = file.readline(2 * len(_HEADER))
                is_plan = header.strip() == _HEADER and all(row.count(",") < 3 for row in file)
            if is_plan or not header:
                return target
    raise InputError(f"{target} exists and is not a plan. Move it, or choose another name.")


def _plain(value: float) -> str:
    return np.format_float_positional(value, trim="-")


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """Points to measure, in order of field, then pulses, then τ.

    `uncertainty_bits` is what is now unknown about which spins are there, and `expected_gain_bits`
    how much of it the points should settle. Both are estimates, best used to compare plans.
    `hours` is the lab time at `repetitions` of each point, and `noise` the standard deviation that
    those are taken to give.
    """

    tau_us: np.ndarray
    pulses: np.ndarray
    field_gauss: np.ndarray
    transition: int
    expected_gain_bits: float
    uncertainty_bits: float
    hours: float
    repetitions: int
    noise: float
    warnings: tuple[str, ...]

    def __len__(self) -> int:
        return self.tau_us.size

    def table(self) -> "pd.DataFrame":
        """One row for each point, with the columns tau_us, pulses and field_gauss."""
        import pandas as pd

        return pd.DataFrame({name: getattr(self, name) for name in COLUMNS})

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the table as CSV. An earlier plan is replaced, and any other file is refused."""
        target = require_replaceable(path)
        rows = zip(self.tau_us, self.pulses, self.field_gauss, strict=True)
        lines = [_HEADER, *(f"{_plain(tau)},{n},{_plain(field)}" for tau, n, field in rows)]
        with atomic_write(target) as file:
            file.write("\n".join([*lines, ""]).encode())
        return target

    def __repr__(self) -> str:
        lines = [
            f"Plan of {len(self):,} point(s) on the transition to m_s = {self.transition:+d}",
            "field (G)  pulses  points  τ (µs)",
        ]
        for field, pulses in np.unique(np.stack([self.field_gauss, self.pulses], axis=1), axis=0):
            tau = self.tau_us[(self.field_gauss == field) & (self.pulses == pulses)]
            lines.append(f"{field:9g}{pulses:8.0f}{tau.size:8,}  {tau.min():g} to {tau.max():g}")
        lines += [
            f"Lab time: {self.hours:,.{1 if self.hours >= 1 else 4}f} hours, if "
            f"{self.repetitions:,} repetitions of a point give a noise of {self.noise:.2g}.",
            f"Expected gain: {self.expected_gain_bits:.1f} of the {self.uncertainty_bits:.1f} bits "
            "still unknown about the spins.",
        ]
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])
