"""What was measured (`Experiment`) and what came out (`Trace`)."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hmcjax.errors import InputError

MAX_PULSES = 100_000
MAX_FIELD_GAUSS = 200_000.0
MAX_LEVEL = 3.5
# What describes a point, beside its signal. `transition` follows from `levels`.
SETTINGS = ("tau_us", "pulses", "field_gauss", "levels", "tilt_deg")


def _numbers(name: str, values: ArrayLike | None, length: int | None = None) -> np.ndarray:
    """`values` as a finite float vector; a single value is repeated to `length`."""
    if values is None:
        raise InputError(f"{name} is missing. Give one value, or one for each point.")
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be real numbers ({error}).") from None
    if array.ndim == 0:
        array = np.full(length or 1, array)
    if array.ndim != 1:
        raise InputError(f"{name} must be one-dimensional, but has shape {array.shape}.")
    if array.size == 0:
        raise InputError(f"{name} is empty. Give at least one point.")
    if length is not None and array.size != length:
        raise InputError(
            f"{name} has {array.size} values but tau_us has {length}. Give one for each point."
        )
    bad = np.flatnonzero(~np.isfinite(array))
    if bad.size:
        raise InputError(
            f"{name} has {bad.size} non-finite value(s), the first at index {bad[0]} "
            f"({array[bad[0]]}). Drop those points."
        )
    return array


def _require(name: str, values: np.ndarray, allowed: np.ndarray, rule: str) -> None:
    if not allowed.all():
        raise InputError(f"{name} is {values[~allowed][0]:g}, but must be {rule}.")


def _levels(levels: ArrayLike | None, transition: ArrayLike, length: int) -> np.ndarray:
    """The two m_s of each point, as (point, 2). Their order has no effect, so it is made one."""
    m_s = _numbers("transition", transition, length)
    _require("transition", m_s, np.abs(m_s) == 1, "-1 or +1, the m_s that pairs with 0")
    if levels is None:
        return np.stack([0 * m_s, m_s], axis=1) + 0.0
    try:
        pairs = np.array(np.broadcast_to(np.asarray(levels, np.float64), (length, 2)))
        if np.shape(levels)[-1:] != (2,):
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            f"levels is {levels!r}, but must be the m_s of the qubit's two electron levels, such "
            "as (0, -1) or (0.5, 1.5): one pair, or one for each point."
        ) from None
    step = pairs[:, 1] - pairs[:, 0]
    allowed = (np.abs(pairs) <= MAX_LEVEL).all(axis=1) & (2 * pairs == np.round(2 * pairs)).all(1)
    allowed &= (step != 0) & (step == np.round(step))
    if not allowed.all():
        first, second = pairs[~allowed][0]
        raise InputError(
            f"levels is ({first:g}, {second:g}), but must be two different m_s of one electron "
            "spin: both whole, such as (0, -1), or both half-integer, such as (-0.5, 0.5), and "
            f"no larger than {MAX_LEVEL:g}."
        )
    pairs = np.take_along_axis(pairs, np.argsort(np.abs(pairs) + pairs / 8, axis=1), axis=1) + 0.0
    if (pairs[m_s == 1].sum(axis=1) <= 0).any():
        raise InputError("transition=1 means levels (0, 1), but other levels are given. Give one.")
    return pairs


def level_names(pair: ArrayLike) -> str:
    """Two levels as a physicist writes them: "0, −1" or "+1/2, +3/2"."""
    names = (f"{'+' * bool(m > 0)}{Fraction(m)}" for m in np.asarray(pair, float).tolist())
    return ", ".join(names).replace("-", "−")


@dataclass(frozen=True, init=False, eq=False)
class Experiment:
    """The settings of each point of a CPMG or XY measurement. `Trace` describes them."""

    tau_us: np.ndarray
    pulses: np.ndarray
    field_gauss: np.ndarray
    transition: np.ndarray  # the sign of the levels' sum, or −1 if that is zero
    levels: np.ndarray  # (point, 2), with the smaller |m_s| first
    tilt_deg: np.ndarray

    def __init__(
        self,
        tau_us: ArrayLike,
        pulses: ArrayLike,
        field_gauss: ArrayLike,
        transition: ArrayLike = -1,
        *,
        levels: ArrayLike | None = None,
        tilt_deg: ArrayLike = 0.0,
    ) -> None:
        tau = _numbers("tau_us", tau_us)
        count = _numbers("pulses", pulses, tau.size)
        field = _numbers("field_gauss", field_gauss, tau.size)
        tilt = _numbers("tilt_deg", tilt_deg, tau.size)
        pairs = _levels(levels, transition, tau.size)
        _require("tau_us", tau, tau >= 0, "zero or more: it is a delay in µs")
        _require(
            "pulses",
            count,
            (count >= 1) & (count <= MAX_PULSES) & (count == np.round(count)),
            f"the whole number of π pulses, from 1 (a Hahn echo) to {MAX_PULSES:,}",
        )
        _require(
            "field_gauss",
            field,
            (field > 0) & (field <= MAX_FIELD_GAUSS),
            f"the field's size in gauss (1 mT is 10 G), above 0 and up to {MAX_FIELD_GAUSS:,.0f}",
        )
        _require(
            "tilt_deg",
            tilt,
            (tilt >= 0) & (tilt <= 90),
            "the angle between the field and the defect's axis, from 0 to 90 degrees. For a "
            "larger angle give 180 minus it",
        )
        _require(
            "tilt_deg",
            tilt,
            (tilt == 0) | np.isin(pairs, (-1, 0, 1)).all(axis=1),
            "0 with these levels: a tilted field is modelled for a defect of spin 1 only, whose "
            "levels are among -1, 0 and 1",
        )
        self.__dict__.update(
            tau_us=tau,
            pulses=count.astype(np.int32),
            field_gauss=field,
            transition=np.where(pairs.sum(axis=1) > 0, 1, -1).astype(np.int32),
            levels=pairs,
            tilt_deg=tilt,
        )

    def __len__(self) -> int:
        return self.tau_us.size

    def __repr__(self) -> str:
        counts = np.unique(self.pulses)
        pulses = ", ".join(map(str, counts)) if counts.size < 7 else f"{counts[0]} to {counts[-1]}"
        fields = ", ".join(f"{b:g}" for b in np.unique(self.field_gauss))
        return (
            f"<{type(self).__name__}: {len(self)} points, τ {self.tau_us.min():g} to "
            f"{self.tau_us.max():g} µs, {pulses} pulses, {fields} G>"
        )

    @property
    def tilted(self) -> bool:
        """Whether the field is off the defect's axis at any point."""
        return bool(self.tilt_deg.any())

    @property
    def spin_one(self) -> bool:
        """Whether every level is one of a spin-1 defect's."""
        return bool(np.isin(self.levels, (-1, 0, 1)).all())

    def settings(self, points: slice | np.ndarray = slice(None)) -> dict[str, Any]:
        """The settings of the chosen points, as keywords of `Experiment` and of `Trace`."""
        return {name: getattr(self, name)[points] for name in SETTINGS}


class BySettings:
    """An experiment as the key of a cache: equal to any other with the same points."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment = experiment
        self._settings = tuple(values.tobytes() for values in experiment.settings().values())

    def __hash__(self) -> int:
        return hash(self._settings)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BySettings) and self._settings == other._settings


def join(experiments: Sequence[Experiment]) -> Experiment:
    """The points of several experiments, one after another."""
    return Experiment(**{n: np.concatenate([getattr(e, n) for e in experiments]) for n in SETTINGS})


def delayed(experiment: Experiment, delay_us: ArrayLike, field_shift: float = 0.0) -> Experiment:
    """The same points at τ + delay and at a field of B·(1 + field_shift)."""
    tau_us = np.maximum(experiment.tau_us + delay_us, 0.0)
    moved = {"tau_us": tau_us, "field_gauss": experiment.field_gauss * (1 + field_shift)}
    return Experiment(**experiment.settings() | moved)


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Trace(Experiment):
    """A measured signal, on any linear scale, with the settings of each point.

    Each setting is one value, or one for each point. Index a trace to choose points.

    Args:
        tau_us: Half the spacing between π pulses, in µs.
        signal: The measured values.
        pulses: The number of π pulses: 1 is a Hahn echo.
        field_gauss: The size of the field.
        noise: The error bars, as standard deviations. None by default.
        transition: The m_s that forms the qubit with m_s = 0: -1 (the default) or +1.
        levels: In place of `transition`, the m_s of any two electron levels, such as (0.5, 1.5).
        tilt_deg: The field's angle to the defect's axis: 0 by default.
        name: Shown in reports.
        notes: What a reader did to the file, such as dropping rows.

    Example:
        >>> Trace([1.0, 2.0, 3.0], [0.9, 0.6, 0.8], pulses=32, field_gauss=403)[:2]
        <Trace: 2 points, τ 1 to 2 µs, 32 pulses, 403 G>
    """

    signal: np.ndarray
    noise: np.ndarray | None
    name: str
    notes: tuple[str, ...]

    def __init__(
        self,
        tau_us: ArrayLike,
        signal: ArrayLike,
        *,
        pulses: ArrayLike,
        field_gauss: ArrayLike,
        noise: ArrayLike | None = None,
        transition: ArrayLike = -1,
        levels: ArrayLike | None = None,
        tilt_deg: ArrayLike = 0.0,
        name: str = "trace",
        notes: Sequence[str] = (),
    ) -> None:
        super().__init__(tau_us, pulses, field_gauss, transition, levels=levels, tilt_deg=tilt_deg)
        bars = None if noise is None else _numbers("noise", noise, len(self))
        if bars is not None:
            _require("noise", bars, bars > 0, "above zero: it is a standard deviation")
        values = _numbers("signal", np.atleast_1d(signal), len(self))
        self.__dict__.update(signal=values, noise=bars, name=str(name), notes=tuple(notes))

    def __getitem__(self, points: slice | np.ndarray) -> "Trace":
        """The points chosen by a slice, a mask or an index array."""
        return Trace(
            signal=self.signal[points],
            noise=None if self.noise is None else self.noise[points],
            name=self.name,
            notes=self.notes,
            **self.settings(points),
        )
