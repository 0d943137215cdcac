"""Check that a trace's dips fall where its field and τ convention put them.

Whatever the spins, coherence returns at every Larmor period, and weak spins cut dips between.
So a trace is likely under the mean and the scatter of random baths, provided that τ and the
field are right. That likelihood is compared with those of the usual mistakes, and of no dips.
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from hmcjax.physics.coherence import GAMMA_13C_KHZ_PER_GAUSS, dip_depths
from hmcjax.physics.trace import BySettings, Experiment, Trace

_FEWEST_POINTS = 15
_MOST_POINTS = 400
_MOST_SWEEPS = 4
_CLUSTERED_GAPS = 5.0  # random τ give 3.3
_FEWEST_DIPS = 1.5
# Leads in log-likelihood. They were chosen on other traces than the benchmark's.
_ALARM = 8.0
_CONFIRMED = 4.0
# A roughly known field, or the length of the pulses, shifts the dips by a few per cent. That is
# allowed for in sweeps of few dips, which are those of low fields and short τ.
_NEAR_FIELDS = (0.96, 1.0, 1.04)
_FEW_DIPS = 8.0

# The baths that are tried: their density beside diamond's, their strongest spin, the envelope's
# 1/e time beside the longest τ, and the noise beside the signal's amplitude.
_DENSITIES = (0.1, 0.35, 1.0, 2.5)
_STRONGEST_KHZ = (25.0, 200.0)
_DECAYS = (math.inf, 1.0, 0.35)
_NOISES = np.array([0.05, 0.16, 0.5, 1.6])

_TWO_PI = "Look for an angular frequency in how they were worked out."
_UNIT = "Then give its unit with tau_unit=... (--tau-unit)."
_IN_GAUSS = "field_gauss (--field) is in gauss."
# Dips repeat at a rate set by τ times the field, so most factors could lie in either.
_IN_EITHER = {
    1 / (2 * math.pi): f"divided by 2π. {_TWO_PI}",
    2 * math.pi: f"multiplied by 2π. {_TWO_PI}",
}
_IN_TAU = {
    0.5: "divided by 2. Is it the full π–π spacing, or the total time of an echo? Then pass "
    "tau_is='full' (--tau-is full).",
    2.0: "multiplied by 2. Was it halved once too often? Then pass tau_is='half' (--tau-is half). "
    "If it counts clock cycles, give their period with tau_unit=... (--tau-unit).",
    4.0: "multiplied by 4. Does it count cycles of a 4 ns clock? Then pass tau_unit='4ns' "
    "(--tau-unit 4ns).",
    1e-3: f"divided by 1,000. Is it in ns? {_UNIT}",
    1e3: f"multiplied by 1,000. Is it in ms? {_UNIT}",
}
_IN_FIELD = {
    10.0: f"multiplied by 10. Is it in mT? {_IN_GAUSS}",
    1e3: f"multiplied by 1,000. Is it in kG? {_IN_GAUSS}",
    1e4: f"multiplied by 10,000. Is it in tesla? {_IN_GAUSS}",
}
_TOTAL_TIME = "divided by {}. Is it the total time 2Nτ? Then pass tau_is='total' (--tau-is total)."


class AxisCheck(NamedTuple):
    """The result of `judge_axis`. With neither text, the dips confirm the axis.

    Attributes:
        warning: The dips speak against the axis. It names the likely mistake.
        remark: The axis could not be checked. It says why.
    """

    warning: str | None = None
    remark: str | None = None


class _Reading(NamedTuple):
    """The factors on τ and on the field that would undo a mistake, and the words for it."""

    on_tau: float
    on_field: float
    advice: str = ""


@lru_cache(maxsize=64)  # the defects of a screening are mostly measured alike
def _bath_exponents(points: BySettings, gammas: tuple[float, ...]) -> np.ndarray:
    """−log of the means of ∏M and of its square, over random baths of point dipoles.

    In diamond about (40 kHz)/A of them are stronger than A. The shape is (strongest, 2, point).
    """
    count, experiment = 96, points.experiment
    strength = np.geomspace(1.5, max(_STRONGEST_KHZ), count)
    expected = 40 / strength * math.log(strength[1] / strength[0])
    cosine = (np.arange(count) * (math.sqrt(5) - 1) / 2 + 0.5) % 1  # evenly spread
    a_par, a_perp = strength * (3 * cosine**2 - 1), 3 * strength * cosine * np.sqrt(1 - cosine**2)
    azimuth = np.arange(count) * math.sqrt(2) * math.pi
    expected = expected * (strength <= np.array(_STRONGEST_KHZ)[:, None])
    depths = (dip_depths(experiment, a_par, a_perp, gamma, azimuth=azimuth) for gamma in gammas)
    return np.sum([expected @ np.stack([d, d * (2 - d)]) for d in depths], axis=0).swapaxes(0, 1)


class _Fit(NamedTuple):
    """`independence` is the share of the points that count as independent evidence."""

    log_likelihood: float
    independence: float


def _neighbour_correlation(values: np.ndarray) -> float:
    values = values - values.mean()
    return max(float(values[1:] @ values[:-1] / (values @ values + 1e-12)), 0.0)


def _best_fit(signal: np.ndarray, basis: np.ndarray, variance: np.ndarray) -> _Fit:
    """The most likely of several linear models.

    `basis` is (model, term, point). `variance` is (model, point), up to a factor that is fitted.
    """
    weighted = basis / variance[:, None]
    normal = weighted @ basis.swapaxes(1, 2) + 1e-9 * np.eye(basis.shape[1])
    terms = np.linalg.solve(normal, weighted @ signal[:, None])
    fitted = np.broadcast_to((terms * basis).sum(axis=1), variance.shape)
    residuals = (signal - fitted) / np.sqrt(variance)
    scale = np.mean(residuals**2, axis=1) + 1e-12
    log_likelihood = -0.5 * (signal.size * np.log(scale) + np.log(variance).sum(axis=1))
    # A real spin's dip covers several points. Bartlett's formula gives their effective number.
    best = log_likelihood.argmax()
    shared = _neighbour_correlation(residuals[best]) * _neighbour_correlation(fitted[best])
    return _Fit(float(log_likelihood[best]), (1 - shared) / (1 + shared))


class _Sweep:
    """The points of a trace that differ in τ alone."""

    def __init__(self, trace: Trace, gammas: Sequence[float], most_points: int) -> None:
        # A regular subset of a long trace could beat against the dips.
        points = np.random.default_rng(0).permutation(len(trace))[:most_points]
        self.trace = trace[points[np.argsort(trace.tau_us[points], kind="stable")]]
        self.gammas, self.pulses, self.size = gammas, int(trace.pulses[0]), len(trace)
        larmor_khz = np.abs(gammas) * trace.field_gauss[0]
        self.rates_khz = larmor_khz * (1 if self.pulses == 1 else 2)
        signal = self.trace.signal / np.abs(trace.signal).max()
        self.signal = (signal - signal.mean()) / (signal.std() + 1e-12)
        self.place = self.trace.tau_us / trace.tau_us.max()

    def readings(self) -> Iterator[_Reading]:
        """The axis as it is stated, and then the usual mistakes."""
        yield _Reading(1, 1)
        for factor, advice in _IN_EITHER.items():
            yield _Reading(factor, 1, f"τ or the field were {advice}")
            yield _Reading(1, factor, f"τ or the field were {advice}")
        for factor, advice in _IN_TAU.items():
            yield _Reading(factor, 1, f"τ were {advice}")
        for factor, advice in _IN_FIELD.items():
            yield _Reading(1, factor, f"the field were {advice}")
        yield _Reading(0.5 / self.pulses, 1, "τ were " + _TOTAL_TIME.format(2 * self.pulses))

    def dips(self, reading: _Reading) -> float:
        """How many dips the sweep would span."""
        rate_khz = reading.on_tau * reading.on_field * self.rates_khz.max()
        return float(1e-3 * rate_khz * np.ptp(self.trace.tau_us))

    def can_test(self, reading: _Reading) -> bool:
        """A slow beat can pass for a dip or two, and anything for dips closer than the points."""
        is_slower = reading.on_tau * reading.on_field <= 1
        dips = self.dips(reading)
        return dips >= _FEWEST_DIPS and (is_slower or 2 * dips < self.size)

    def without_dips(self) -> _Fit:
        """The fit of a smooth decay or drift."""
        basis = np.vander(self.place - self.place.mean(), 3).T
        envelopes = [np.exp(-2 * self.place / decay) for decay in _DECAYS]
        variance = np.array([noise**2 + 0.25 * e for noise, e in product(_NOISES, envelopes)])
        return _best_fit(self.signal, basis[None], variance)

    def fit(self, reading: _Reading) -> _Fit:
        """The fit of random baths, with τ and the field corrected by `reading`."""
        settings = self.trace.settings() | {"tau_us": self.trace.tau_us * reading.on_tau}
        # Scaling γ scales the field, and cannot leave the range that Experiment allows.
        gammas = tuple(gamma * reading.on_field for gamma in self.gammas)
        exponents = _bath_exponents(BySettings(Experiment(**settings)), gammas)
        bases, variances = [], []
        for exponent, density, decay in product(exponents, _DENSITIES, _DECAYS):
            mean, square = np.exp(-density * exponent)
            envelope = np.exp(-self.place / decay)
            bases += [[np.ones_like(mean), self.place, mean * envelope]] * _NOISES.size
            variances.append(_NOISES[:, None] ** 2 + np.abs(square - mean**2) * envelope**2)
        return _best_fit(self.signal, np.array(bases), np.concatenate(variances))

    def _fit_near(self, reading: _Reading) -> _Fit:
        fields = _NEAR_FIELDS if self.dips(reading) <= _FEW_DIPS else (1.0,)
        return max(self.fit(_Reading(reading.on_tau, reading.on_field * near)) for near in fields)

    def evidence(self) -> np.ndarray:
        """Each reading's lead in log-likelihood over a trace without dips: 0 if it is untested."""
        plain, (stated, *mistakes) = self.without_dips(), self.readings()
        fits = [self._fit_near(r) if self.can_test(r) else plain for r in mistakes]
        fits.insert(0, self._fit_near(stated))
        leads = np.array([fit.log_likelihood - plain.log_likelihood for fit in fits])
        return leads * max(plain, *fits).independence


def _obstacle(part: Trace) -> str | None:
    """Why points at one setting can say nothing of where dips fall, if they cannot."""
    gaps = np.diff(np.unique(part.tau_us))
    if gaps.size + 1 < _FEWEST_POINTS:
        return f"it has fewer than {_FEWEST_POINTS} values of τ at one setting"
    if np.ptp(part.signal) == 0:
        return "its signal is constant"
    # A plan's points are chosen to sit on dips. An echo's crowd round a revival, and that serves.
    if part.pulses[0] > 1 and np.quantile(gaps, 0.9) > _CLUSTERED_GAPS * np.median(gaps):
        return "its points lie in clusters"
    return None


def _largest_parts(trace: Trace) -> list[Trace]:
    settings = np.column_stack([trace.pulses, trace.field_gauss, trace.levels, trace.tilt_deg])
    _, kind, sizes = np.unique(settings, axis=0, return_inverse=True, return_counts=True)
    return [trace[kind.ravel() == at] for at in np.argsort(-sizes, kind="stable")[:_MOST_SWEEPS]]


def judge_axis(trace: Trace, gammas: Sequence[float] = (GAMMA_13C_KHZ_PER_GAUSS,)) -> AxisCheck:
    """Test τ and the field against the dips, for the usual mistakes of convention and of unit.

    Args:
        trace: The measurement, with any pulses, levels and tilt.
        gammas: γ/2π of the host's nuclei, in kHz/G. By default that of ¹³C.

    Returns:
        A warning, a remark that the axis could not be checked, or neither if it is confirmed.
        An error of a few per cent is not looked for.

    Example:
        >>> judge_axis(Trace([1.0, 2.0], [0.9, 0.6], pulses=32, field_gauss=403)).warning is None
        True
    """
    parts = _largest_parts(trace)
    usable = [part for part in parts if not _obstacle(part)]
    unchecked = f"The τ axis of {trace.name} could not be checked, as"
    by_hand = "Make sure that τ is half the spacing between π pulses, and the field in gauss."
    if not usable:
        return AxisCheck(remark=f"{unchecked} {_obstacle(parts[0])}. {by_hand}")
    sweeps = [_Sweep(part, gammas, _MOST_POINTS // len(usable)) for part in usable]
    stated, *others = np.sum([sweep.evidence() for sweep in sweeps], axis=0)
    first, best = sweeps[0], int(np.argmax(others))
    advice = list(first.readings())[1 + best].advice
    lead = others[best] - max(stated, 0)
    field, period_us = first.trace.field_gauss[0], 1e3 / first.rates_khz[0]
    # An echo with τ doubled keeps every other revival, so there the stated axis scores too.
    if lead > max(_ALARM, stated * (0.5 if first.pulses == 1 else 1)):
        return AxisCheck(
            warning=f"The dips of {trace.name} do not fall where {field:g} G puts them, about "
            f"every {period_us:.3g} µs of τ. They would if {advice}"
        )
    spans_dips = any(sweep.can_test(_Reading(1, 1)) for sweep in sweeps)
    if spans_dips and stated - max(others[best], 0) > _CONFIRMED:
        return AxisCheck()
    hint = f"They would fit a little better if {advice}" if lead > _CONFIRMED else by_hand
    return AxisCheck(
        remark=f"{unchecked} its dips are too few or too faint. At {field:g} G they should "
        f"repeat about every {period_us:.3g} µs of τ. {hint}"
    )


def check_axis(trace: Trace, gammas: Sequence[float] = (GAMMA_13C_KHZ_PER_GAUSS,)) -> str | None:
    """The warning of `judge_axis`. None does not confirm the axis: it may not have been checked."""
    return judge_axis(trace, gammas).warning
