"""What the lab allows, checked before any work is done."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hmcjax.errors import InputError
from hmcjax.mcmc.engine import require_whole
from hmcjax.physics.sites import column
from hmcjax.physics.trace import Experiment

MOST_POINTS = 20_000
US_PER_HOUR = 3.6e9
_LONGEST_TAU_US = 1e6
_FINEST_STEP_US = 1e-6


def require_positive(name: str, value: Any, meaning: str, *, infinite: bool = False) -> None:
    """Refuse anything but a number above zero. `meaning` says what it stands for."""
    number = isinstance(value, Real) and not isinstance(value, bool)
    if not (number and float(value) > 0 and (infinite or math.isfinite(value))):
        raise InputError(f"{name} is {value!r}, but must be a number above zero: {meaning}.")


def _choices(name: str, values: ArrayLike) -> np.ndarray:
    allowed = np.unique(column(name, values))
    if allowed.size == 0:
        raise InputError(f"{name} is empty. Give at least one value that the lab can set.")
    return allowed


@dataclass(frozen=True, eq=False)
class Limits:
    """The keywords of `design` that describe the lab."""

    points: int | None
    hours: float | None
    fields_gauss: Any
    pulses: Any
    transition: int
    levels: Any
    tilt_deg: float
    min_tau_us: float
    max_tau_us: float
    tau_step_us: float
    repetitions: int
    overhead_us: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "fields_gauss", _choices("fields_gauss", self.fields_gauss))
        object.__setattr__(self, "pulses", _choices("pulses", self.pulses))
        if np.ndim(self.transition):
            raise InputError(f"transition is {self.transition!r}, but must be one of -1 and +1.")
        if self.levels is not None and np.ndim(np.array(self.levels, object)) > 1:
            raise InputError(
                f"levels is {self.levels!r}, but a plan has one pair, such as (0, -1)."
            )
        if np.ndim(self.tilt_deg):
            raise InputError(f"tilt_deg is {self.tilt_deg!r}, but a plan has one angle.")
        require_whole("repetitions", self.repetitions, 1)
        if isinstance(self.overhead_us, bool) or self.overhead_us != 0:
            meaning = "the µs to prepare and read out once, or 0"
            require_positive("overhead_us", self.overhead_us, meaning)
        self._check_delays()
        self._check_budget()

    def _check_delays(self) -> None:
        require_positive("max_tau_us", self.max_tau_us, "the longest τ in µs")
        require_positive("min_tau_us", self.min_tau_us, "the shortest τ in µs")
        require_positive("tau_step_us", self.tau_step_us, "the timing resolution in µs")
        if self.max_tau_us > _LONGEST_TAU_US or self.tau_step_us < _FINEST_STEP_US:
            raise InputError(
                f"max_tau_us is {self.max_tau_us:g} and tau_step_us is {self.tau_step_us:g}, but τ "
                "can be at most 1 s, in steps of at least 1 ps. Give both in µs."
            )
        if self.steps[0] > self.steps[1]:
            raise InputError(
                f"No multiple of tau_step_us ({self.tau_step_us:g}) lies from min_tau_us "
                f"({self.min_tau_us:g}) to max_tau_us ({self.max_tau_us:g}). Give all three in µs."
            )

    def _check_budget(self) -> None:
        every = np.arange(self.settings)
        shortest_us = self.duration_us(self.experiment(every, np.zeros(every.size))).min()
        if self.points is None and self.hours is None:
            raise InputError("The plan needs a limit. Give points, hours of lab time, or both.")
        if self.points is not None:
            require_whole("points", self.points, 1)
            if self.points > MOST_POINTS:
                raise InputError(
                    f"points is {self.points:,}, but a plan holds at most {MOST_POINTS:,}. Plan "
                    "fewer with more repetitions, or fit those and then plan again."
                )
        if self.hours is not None:
            require_positive("hours", self.hours, "the lab time")
            if shortest_us > self.sweep_us:
                raise InputError(
                    f"hours is {self.hours:g}, but the shortest point takes "
                    f"{self.lab_hours(shortest_us):.3g} at {self.repetitions:,} repetitions. Give "
                    "more hours or fewer repetitions."
                )

    @property
    def settings(self) -> int:
        """The number of pairs of a field and a pulse number."""
        return self.fields_gauss.size * self.pulses.size

    @property
    def steps(self) -> tuple[int, int]:
        """The shortest and the longest τ, in timing steps."""
        low, high = (tau / self.tau_step_us for tau in (self.min_tau_us, self.max_tau_us))
        return math.ceil(low * (1 - 1e-14)), math.floor(high * (1 + 1e-14))

    @property
    def sweep_us(self) -> float:
        """The time that one repetition of all points may take."""
        return math.inf if self.hours is None else self.hours * US_PER_HOUR / self.repetitions

    def experiment(self, setting: np.ndarray, tau_us: np.ndarray) -> Experiment:
        """The allowed points nearest to `tau_us`. Settings count up by field, then by pulses."""
        field, pulses = np.divmod(setting, self.pulses.size)
        steps = np.clip(np.round(tau_us / self.tau_step_us), *self.steps)
        tau_us = np.round(steps * self.tau_step_us, 9)
        return Experiment(
            tau_us,
            self.pulses[pulses],
            self.fields_gauss[field],
            self.transition,
            levels=self.levels,
            tilt_deg=self.tilt_deg,
        )

    def duration_us(self, experiment: Experiment) -> np.ndarray:
        """Of one repetition of each point."""
        return 2 * experiment.pulses * experiment.tau_us + self.overhead_us

    def lab_hours(self, duration_us: ArrayLike) -> float:
        """The time for all the repetitions of points that last this long."""
        return float(np.sum(duration_us)) * self.repetitions / US_PER_HOUR
