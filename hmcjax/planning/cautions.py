"""Where a plan leans on more than the model or the fit can promise."""

import numpy as np

from hmcjax.physics.sites import CARBON_13, Sites
from hmcjax.physics.trace import Experiment
from hmcjax.planning.belief import Belief
from hmcjax.planning.limits import MOST_POINTS, Limits

LOW_FIELD_GAUSS = 100.0
# Neighbouring 13C in natural diamond couple at up to 2 kHz, and typically at about 0.1 kHz.
NATURAL_DIPOLAR_TIME_US = 1000.0
_WIDE_ENVELOPE = 0.3
_LITTLE_GAIN = 0.05


def dipolar_time_us(sites: Sites) -> float:
    """The duration from which nuclei feel each other. Their coupling goes as density · γ²."""
    rate = max(kind.abundance * kind.gamma_khz_per_gauss**2 for kind in sites.isotopes)
    natural = CARBON_13.abundance * CARBON_13.gamma_khz_per_gauss**2
    return NATURAL_DIPOLAR_TIME_US * natural / rate if rate else np.inf


def model_cautions(points: Experiment, sites: Sites) -> list[str]:
    """Of long sequences and low fields."""
    cautions = []
    total_us, limit_us = 2 * points.pulses * points.tau_us, dipolar_time_us(sites)
    if long := np.count_nonzero(total_us > limit_us):
        cautions.append(
            f"{long:,} point(s) last over {limit_us / 1e3:.2g} ms (2Nτ, up to "
            f"{total_us.max() / 1e3:.3g} ms). By then nuclei feel their dipolar coupling to each "
            "other. A fit treats that as a splitting and a width of each line, and with table "
            "couplings leaves it out. Check its residuals there, or allow fewer pulses or a "
            "shorter τ."
        )
    if low := np.count_nonzero(points.field_gauss < LOW_FIELD_GAUSS):
        cautions.append(
            f"{low:,} point(s) are below {LOW_FIELD_GAUSS:g} G. At low field, an error in its "
            "size or its tilt matters more. Calibrate both, give the tilt with --tilt-deg, and "
            "check the fit's residuals there."
        )
    return cautions


def decay_cautions(points: Experiment, belief: Belief) -> list[str]:
    """Of points where it is not known how much signal is left."""
    longest = points.tau_us.max()
    low, high = np.quantile(belief.envelopes(np.array([longest])), [0.05, 0.95])
    if high - low <= _WIDE_ENVELOPE:
        return []
    return [
        f"The fit says little about the decay at τ = {longest:.3g} µs: from {low:.0%} to "
        f"{high:.0%} of the signal may be left. The plan allows for that range. Give the decay "
        "time if you know it."
    ]


def budget_cautions(points: Experiment, limits: Limits, share_gained: float) -> list[str]:
    """Of a plan that cannot spend its time, or that settles little."""
    cautions = []
    if limits.points is None and len(points) == MOST_POINTS:
        cautions.append(
            f"The plan stops at {MOST_POINTS:,} points, before the time is spent. Give more "
            "repetitions, and the lower noise that goes with them."
        )
    if share_gained < _LITTLE_GAIN:
        cautions.append(
            f"The plan should settle only {share_gained:.1%} of what is unknown. Allow more points "
            "or time, lower noise, or other fields and pulses."
        )
    return cautions
