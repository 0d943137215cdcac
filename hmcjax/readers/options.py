"""The keywords of `read_trace`, as the steps of reading pass them on."""

from collections.abc import Sequence
from dataclasses import dataclass

from numpy.typing import ArrayLike

Choice = str | int | Sequence[str | int]


@dataclass(frozen=True)
class Options:
    """What the user says of a file. `read_trace` describes each field."""

    pulses: ArrayLike | None = None
    field_gauss: ArrayLike | None = None
    transition: ArrayLike | None = None
    levels: ArrayLike | None = None
    tilt_deg: ArrayLike | None = None
    tau_us: float | None = None
    pulses_per_block: int | None = None
    defect: str | int | None = None
    defect_column: str | int | None = None
    tau_column: str | int | None = None
    signal_column: Choice | None = None
    noise_column: Choice | None = None
    tau_unit: str | None = None
    tau_is: str | None = None
    min_tau_us: float | None = None
    max_tau_us: float | None = None
    combine: str | None = None
    counts: bool = False
    sheet: str | int | None = None
    decimal: str | None = None
