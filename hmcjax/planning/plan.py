"""The result of `design`: points for a lab to measure."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hmcjax.errors import InputError
from hmcjax.physics.trace import level_names
from hmcjax.store.atomic import atomic_write

if TYPE_CHECKING:
    import pandas as pd

_POINT, _LEVELS, _TILT = "tau_us,pulses,field_gauss", ",level_a,level_b", ",tilt_deg"
_HEADERS = [_POINT + levels + tilt for levels in ("", _LEVELS) for tilt in ("", _TILT)]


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
                header = file.readline(2 * len(_HEADERS[-1]))
                commas = header.count(",")
                is_plan = header.strip() in _HEADERS and all(r.count(",") <= commas for r in file)
            if is_plan or not header:
                return target
    raise InputError(f"{target} exists and is not a plan. Move it, or choose another name.")


def _plain(value: float) -> str:
    return np.format_float_positional(value, trim="-")


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """Points to measure, in order of field, then pulses, then τ.

    Attributes:
        tau_us: Half the spacing between π pulses at each point, in µs.
        pulses: The number of π pulses at each point.
        field_gauss: The field at each point.
        transition: The m_s that pairs with 0. For other `levels`, the sign of their sum.
        expected_gain_bits: How much of `uncertainty_bits` the points should settle.
        uncertainty_bits: What is unknown so far about which spins are there. It and the gain are
            estimates, best used to compare plans.
        hours: The lab time.
        repetitions: How often each point is repeated in that time.
        noise: The standard deviation of a point that those repetitions are taken to give.
        warnings: Where the plan leans on more than the model or the fit can promise.
        levels: The m_s of the qubit's two electron levels. By default, 0 and `transition`.
        tilt_deg: The field's angle to the defect's axis.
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
    levels: tuple[float, ...] = ()
    tilt_deg: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "levels", self.levels or (0.0, float(self.transition)))

    def __len__(self) -> int:
        return self.tau_us.size

    def _columns(self) -> dict[str, np.ndarray]:
        columns = {"tau_us": self.tau_us, "pulses": self.pulses, "field_gauss": self.field_gauss}
        if self.levels != (0, -1):
            columns["level_a"], columns["level_b"] = (np.full(len(self), m) for m in self.levels)
        if self.tilt_deg:
            columns["tilt_deg"] = np.full(len(self), self.tilt_deg)
        return columns

    def table(self) -> "pd.DataFrame":
        """One row for each point, with the columns tau_us, pulses and field_gauss.

        Levels other than (0, −1) add level_a and level_b, and a tilt adds tilt_deg. With a column
        `signal` as well, `read_trace` needs no option to read it.
        """
        import pandas as pd

        return pd.DataFrame(self._columns())

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write `table()` as CSV.

        Args:
            path: The file. An earlier plan there is replaced, and any other file is refused.

        Returns:
            The file's path.
        """
        target, columns = require_replaceable(path), self._columns()
        rows = (map(_plain, row) for row in zip(*columns.values(), strict=True))
        with atomic_write(target) as file:
            file.write("".join(f"{','.join(cells)}\n" for cells in (columns, *rows)).encode())
        return target

    def __repr__(self) -> str:
        tilt = f", in a field tilted by {self.tilt_deg:g}°" if self.tilt_deg else ""
        lines = [
            f"Plan of {len(self):,} point(s) on the levels m_s = {level_names(self.levels)}{tilt}",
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
