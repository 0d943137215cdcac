"""Check that a trace's dips fall where its field and τ convention put them.

Whatever the spins, coherence returns at every Larmor period, and weak spins cut dips between.
So a trace correlates with the signal of an average bath, provided that τ and the field are right.
A warning needs positive evidence: a rescaled axis that matches clearly, and far better.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from hmcjax.physics.coherence import GAMMA_13C_KHZ_PER_GAUSS, dip_depths
from hmcjax.physics.trace import Experiment, Trace

_FEWEST_POINTS = 30
_MOST_POINTS = 600
_FEWEST_DIPS = 1.5
_CLUSTERED_GAPS = 5.0  # random τ give 3.3
_CLEAR_CORRELATION = 0.3
_CLEAR_SIGMAS = 3.5
_FAR_BETTER = 2.0
# One spin's dips repeat at 2f_L + A∥, so a rate this near to the expected one proves nothing.
_ONE_SPIN_KHZ = 250.0

_TWO_PI = "Look for an angular frequency in how they were worked out."
_UNIT = "Then give its unit with tau_unit=... (--tau-unit)."
_IN_GAUSS = "field_gauss (--field) is in gauss."
# Dips repeat at a rate set by τ times the field, so most factors could lie in either.
_IN_EITHER = {
    0.5: "divided by 2. Is τ the full π–π spacing? Then pass tau_is='full' (--tau-is full).",
    2.0: "multiplied by 2. Was τ halved once too often? Then pass tau_is='half' (--tau-is half).",
    1e-3: f"divided by 1,000. Is τ in ns? {_UNIT}",
    1e3: f"multiplied by 1,000. Is τ in ms? {_UNIT} {_IN_GAUSS}",
    1 / (2 * math.pi): f"divided by 2π. {_TWO_PI}",
    2 * math.pi: f"multiplied by 2π. {_TWO_PI}",
}
_IN_FIELD = {
    10.0: f"multiplied by 10. Is it in mT? {_IN_GAUSS}",
    1e4: f"multiplied by 10,000. Is it in tesla? {_IN_GAUSS}",
}
_TOTAL_TIME = "divided by {}. Is it the total time 2Nτ? Then pass tau_is='total' (--tau-is total)."


def _average_coherence(experiment: Experiment, gammas: Sequence[float]) -> np.ndarray:
    """The mean signal of point dipoles, of which about (40 kHz)/A are stronger than A."""
    count = 96
    strength = np.geomspace(1.5, 100, count)
    expected = 40 / strength * math.log(strength[1] / strength[0])
    cosine = (np.arange(count) * (math.sqrt(5) - 1) / 2 + 0.5) % 1  # evenly spread
    a_par, a_perp = strength * (3 * cosine**2 - 1), 3 * strength * cosine * np.sqrt(1 - cosine**2)
    return np.exp(-sum(expected @ dip_depths(experiment, a_par, a_perp, g) for g in gammas))


class _Sweep:
    """The points at one pulse number and field, with their slow trend removed."""

    def __init__(self, trace: Trace, gammas: Sequence[float]) -> None:
        self.step_ms = 1e-3 * np.median(np.diff(np.unique(trace.tau_us)))
        self.span_ms = 1e-3 * np.ptp(trace.tau_us)
        # A regular subset of a long trace could beat against the dips.
        self.trace = trace[np.random.default_rng(0).permutation(len(trace))[:_MOST_POINTS]]
        self.gammas, self.pulses = gammas, int(trace.pulses[0])
        larmor_khz = np.abs(gammas) * trace.field_gauss[0]
        self.rates_khz = larmor_khz * (1 if self.pulses == 1 else 2)
        place = 1e-3 * (self.trace.tau_us - trace.tau_us.min()) / self.span_ms
        self.trend = np.linalg.qr(np.vander(place, 3))[0]
        self.signal = self._detrended(self.trace.signal / np.abs(trace.signal).max())

    def _detrended(self, values: np.ndarray) -> np.ndarray:
        rest = values - self.trend @ (self.trend.T @ values)
        return rest / max(float(np.linalg.norm(rest)), 1e-9)

    def can_test(self, factor: float) -> bool:
        """Whether the points would resolve dips at this multiple of the expected rate."""
        rates = factor * self.rates_khz
        resolved = rates.max() * self.span_ms >= _FEWEST_DIPS and rates.min() * self.step_ms < 0.5
        apart = self.pulses == 1 or abs(factor - 1) * self.rates_khz.max() > _ONE_SPIN_KHZ
        return bool(resolved and apart)

    def match(self, tau_factor: float = 1, field_factor: float = 1) -> float:
        """The correlation with an average bath. Its sign is that of the signal's amplitude."""
        trace = self.trace
        experiment = Experiment(trace.tau_us * tau_factor, self.pulses, trace.field_gauss[0])
        # Scaling γ scales the field, and cannot leave the range that Experiment allows.
        gammas = [gamma * field_factor for gamma in self.gammas]
        return float(self.signal @ self._detrended(_average_coherence(experiment, gammas)))

    def clear(self, factor: float = 1) -> float:
        """The least correlation that counts: few points or few dips often match by chance."""
        dips = factor * self.rates_khz.max() * self.span_ms
        return max(_CLEAR_CORRELATION, _CLEAR_SIGMAS / math.sqrt(len(self.trace)), dips**-0.5)

    def _suspects(self) -> Iterator[tuple[float, float, str]]:
        """The usual mistakes, each as the factors on τ and on the field that would undo it."""
        for factor, advice in _IN_EITHER.items():
            yield factor, 1, f"τ or the field were {advice}"
            yield 1, factor, f"τ or the field were {advice}"
        for factor, advice in _IN_FIELD.items():
            yield 1, factor, f"the field were {advice}"
        if self.pulses > 1:
            yield 1 / (2 * self.pulses), 1, "τ were " + _TOTAL_TIME.format(2 * self.pulses)

    def likely_cause(self) -> str | None:
        matches = [
            (self.match(on_tau, on_field), on_tau * on_field, cause)
            for on_tau, on_field, cause in self._suspects()
            if self.can_test(on_tau * on_field)
        ]
        if not matches:
            return None
        best, factor, cause = max(matches, key=lambda match: abs(match[0]))
        stated = self.match() * np.sign(best)
        return cause if abs(best) > max(self.clear(factor), _FAR_BETTER * stated, -stated) else None


def _is_clustered(tau_us: np.ndarray) -> bool:
    """Points that were chosen to sit on dips, as a plan's are, say nothing of where dips fall."""
    gaps = np.diff(np.unique(tau_us))
    return bool(np.quantile(gaps, 0.9) > _CLUSTERED_GAPS * np.median(gaps))


def check_axis(trace: Trace, gammas: Sequence[float] = (GAMMA_13C_KHZ_PER_GAUSS,)) -> str | None:
    """A warning if the dips fall elsewhere than nuclei with these γ/2π (kHz/G) would put them.

    None means that nothing speaks against the axis. It does not confirm it.
    """
    settings = np.column_stack([trace.pulses, trace.field_gauss])
    _, kind, sizes = np.unique(settings, axis=0, return_inverse=True, return_counts=True)
    warning = None
    for at in np.argsort(-sizes, kind="stable")[:4]:
        part = trace[kind.ravel() == at]
        if np.unique(part.tau_us).size < _FEWEST_POINTS or np.ptp(part.signal) == 0:
            continue
        if _is_clustered(part.tau_us):
            continue
        sweep = _Sweep(part, gammas)
        if cause := sweep.likely_cause():
            warning = warning or (
                f"The dips of {trace.name} do not fall where {part.field_gauss[0]:g} G puts them, "
                f"about every {1e3 / sweep.rates_khz[0]:.3g} µs of τ. They would if {cause}"
            )
        elif sizes.size > 1 and abs(sweep.match()) > sweep.clear():
            return None  # a mistake in the file's units would have shown in this sweep too
    return warning
