"""What was measured (`Experiment`) and what came out (`Trace`)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hmcjax.errors import InputError

MAX_PULSES = 100_000
MAX_FIELD_GAUSS = 200_000.0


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


@dataclass(frozen=True, init=False, eq=False)
class Experiment:
    """The settings of each point of a CPMG or XY measurement.

    `tau_us` is half the spacing between π pulses. `transition` is the electron's m_s (-1 or +1)
    that forms the qubit with m_s = 0. Each setting is one value, or one for each point.
    """

    tau_us: np.ndarray
    pulses: np.ndarray
    field_gauss: np.ndarray
    transition: np.ndarray

    def __init__(
        self,
        tau_us: ArrayLike,
        pulses: ArrayLike,
        field_gauss: ArrayLike,
        transition: ArrayLike = -1,
    ) -> None:
        tau = _numbers("tau_us", tau_us)
        count = _numbers("pulses", pulses, tau.size)
        field = _numbers("field_gauss", field_gauss, tau.size)
        m_s = _numbers("transition", transition, tau.size)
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
        _require("transition", m_s, np.abs(m_s) == 1, "-1 or +1, the m_s that pairs with 0")
        object.__setattr__(self, "tau_us", tau)
        object.__setattr__(self, "pulses", count.astype(np.int32))
        object.__setattr__(self, "field_gauss", field)
        object.__setattr__(self, "transition", m_s.astype(np.int32))

    def __len__(self) -> int:
        return self.tau_us.size

    def __repr__(self) -> str:
        pulses = ", ".join(str(n) for n in np.unique(self.pulses))
        fields = ", ".join(f"{b:g}" for b in np.unique(self.field_gauss))
        return (
            f"<{type(self).__name__}: {len(self)} points, τ {self.tau_us.min():g} to "
            f"{self.tau_us.max():g} µs, {pulses} pulses, {fields} G>"
        )


def join(experiments: Sequence[Experiment]) -> Experiment:
    """The points of several experiments, one after another."""
    names = ("tau_us", "pulses", "field_gauss", "transition")
    return Experiment(*(np.concatenate([getattr(e, n) for e in experiments]) for n in names))


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Trace(Experiment):
    """A measured signal, on any linear scale, with the settings of each point.

    `noise` holds the error bars (standard deviations), if any. `notes` say what the reader did
    to the file, such as dropping rows.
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
        name: str = "trace",
        notes: Sequence[str] = (),
    ) -> None:
        super().__init__(tau_us, pulses, field_gauss, transition)
        bars = None if noise is None else _numbers("noise", noise, len(self))
        if bars is not None:
            _require("noise", bars, bars > 0, "above zero: it is a standard deviation")
        object.__setattr__(self, "signal", _numbers("signal", np.atleast_1d(signal), len(self)))
        object.__setattr__(self, "noise", bars)
        object.__setattr__(self, "name", str(name))
        object.__setattr__(self, "notes", tuple(notes))

    def __getitem__(self, points: slice | np.ndarray) -> "Trace":
        """The points chosen by a slice, a mask or an index array."""
        return Trace(
            self.tau_us[points],
            self.signal[points],
            pulses=self.pulses[points],
            field_gauss=self.field_gauss[points],
            noise=None if self.noise is None else self.noise[points],
            transition=self.transition[points],
            name=self.name,
            notes=self.notes,
        )
