"""The dip that one nuclear spin cuts into the electron's coherence.

One formula serves NumPy in float64 on the host and JAX in float32 on the device. It has no
division that can vanish and no arccos, so it is smooth on resonance.
"""

import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from numpy.typing import ArrayLike

from hmcjax.physics.trace import Experiment

GAMMA_13C_KHZ_PER_GAUSS = 1.07084
GAMMA_29SI_KHZ_PER_GAUSS = -0.84655

_SINE = [(-1) ** n * math.pi ** (2 * n + 1) / math.factorial(2 * n + 1) for n in range(7)]
_COSINE = [(-1) ** n * math.pi ** (2 * n) / math.factorial(2 * n) for n in range(7)]


def _half_angle(turns: Any) -> tuple[Any, Any]:
    """sin and cos of π·turns, up to one sign that they share."""
    xp = turns.__array_namespace__()
    rest = turns - xp.round(turns)
    if not isinstance(turns, jax.Array) or turns.dtype != np.float32:
        return xp.sin(np.pi * rest), xp.cos(np.pi * rest)
    # XLA does not vectorise sin on CPUs. On this range the series is exact to float32.
    square = rest * rest
    sine, cosine = _SINE[-1], _COSINE[-1]
    for odd, even in zip(_SINE[-2::-1], _COSINE[-2::-1], strict=True):
        sine, cosine = sine * square + odd, cosine * square + even
    return sine * rest, cosine


class Precession(eqx.Module):
    """The free precession of one isotope at each point. Settings shared by all have length 1."""

    tau_ms: Any
    larmor_khz: Any  # |γB|
    sign: Any  # of A∥ in the precession frequency, from γ and the transition
    larmor_turns: Any  # whole turns removed in float64, so that float32 keeps the phase
    sin_half: Any
    cos_half: Any
    pulses: Any  # None when every point has `most_pulses`
    most_pulses: int = eqx.field(static=True)

    @classmethod
    def of(cls, experiment: Experiment, gamma_khz_per_gauss: ArrayLike) -> "Precession":
        """`gamma_khz_per_gauss` broadcasts against the points, which are the last axis."""

        def shared(values: np.ndarray) -> np.ndarray:
            return values[:1] if (values == values[0]).all() else values

        gamma = np.asarray(gamma_khz_per_gauss)
        tau_ms = experiment.tau_us * 1e-3
        larmor = np.abs(gamma) * shared(experiment.field_gauss)
        turns = larmor * tau_ms - np.round(larmor * tau_ms)
        sign = -np.sign(gamma) * shared(experiment.transition)
        pulses = experiment.pulses if shared(experiment.pulses).size > 1 else None
        most = int(experiment.pulses.max())
        return cls(tau_ms, larmor, sign, turns, *_half_angle(turns), pulses, most)

    def extra_turns(self, field_shift: Any, delay_ms: Any) -> Any:
        """The Larmor phase gained from a relative change of field and a delay added to τ."""
        return self.larmor_khz * (field_shift * (self.tau_ms + delay_ms) + delay_ms)

    def shifted(self, field_shift: Any, delay_ms: Any) -> "Precession":
        """The same at a field of B·(1 + field_shift) and at τ + delay."""
        turns = self.larmor_turns + self.extra_turns(field_shift, delay_ms)
        larmor = self.larmor_khz * (1 + field_shift)
        rest = (turns, *_half_angle(turns), self.pulses, self.most_pulses)
        return Precession(self.tau_ms + delay_ms, larmor, self.sign, *rest)


def _chebyshev(cosine: Any, sine_squared: Any, order: Any, highest: int) -> tuple[Any, Any]:
    """T_n and U_{n-1} by repeated squaring of cos φ + i sin φ = T + i·sin φ·U."""
    xp = cosine.__array_namespace__()
    first: Any = 1.0
    second: Any = 0.0
    for bit in reversed(range(highest.bit_length())):
        first, second = first * first - sine_squared * second * second, 2 * first * second
        is_set = (order >> bit) & 1
        if isinstance(is_set, int) and not is_set:
            continue
        stepped = first * cosine - sine_squared * second, first + cosine * second
        if not isinstance(is_set, int):
            stepped = xp.where(is_set, stepped[0], first), xp.where(is_set, stepped[1], second)
        first, second = stepped
    return first, second


def depth(a_par_khz: Any, a_perp_khz: Any, precession: Precession) -> Any:
    """The dip depth 1 − M, with the couplings broadcast against the points.

    With α and β the phases gained in τ with the electron in m_s and in 0, and
    cos φ = cos α cos β − m_z sin α sin β,

        1 − M = 2 m_x² sin²(α/2) sin²(β/2) · g²(Nφ/2) / cos²(φ/2),

    where g is sin for even N and cos for odd N.
    """
    larmor, shift = precession.larmor_khz, precession.sign * a_par_khz
    along, across_squared = larmor + shift, a_perp_khz * a_perp_khz
    xp = (along + across_squared).__array_namespace__()
    frequency = xp.sqrt(along * along + across_squared + 1e-12)
    m_x_squared = across_squared / (frequency * frequency)
    # 1 − m_z and f̃ − f_L are small differences of large numbers: write them without subtracting.
    tilt = across_squared / (frequency * (frequency + xp.abs(along)))
    tilt = xp.where(along > 0, tilt, 2 - tilt)
    detuning = (shift * (larmor + along) + across_squared) / (frequency + larmor)

    sin_a, cos_a = _half_angle(precession.larmor_turns + detuning * precession.tau_ms)
    sin_b, cos_b = precession.sin_half, precession.cos_half
    sines, cosines = sin_a * sin_b, cos_a * cos_b
    cross = 4 * tilt * sines * cosines
    one_plus = 2 * (cosines - sines) ** 2 + cross
    one_minus = 2 * (sin_a * cos_b + cos_a * sin_b) ** 2 - cross

    pulses = precession.most_pulses if precession.pulses is None else precession.pulses
    first, second = _chebyshev(
        (one_plus - one_minus) / 2, one_plus * one_minus, pulses // 2, precession.most_pulses // 2
    )
    even, odd = 2 * one_minus * second * second, (first - one_minus * second) ** 2
    if precession.pulses is None:
        gain = odd if pulses % 2 else even
    else:
        gain = xp.where(pulses % 2, odd, even)
    return 2 * m_x_squared * sines * sines * gain


def dip_depths(
    experiment: Experiment,
    a_par_khz: ArrayLike,
    a_perp_khz: ArrayLike,
    gamma_khz_per_gauss: ArrayLike = GAMMA_13C_KHZ_PER_GAUSS,
) -> np.ndarray:
    """1 − M of each spin at each point, in float64, with shape (spin, point)."""
    spins = np.broadcast_arrays(*np.atleast_1d(a_par_khz, a_perp_khz, gamma_khz_per_gauss))
    a_par, a_perp, gamma = (np.asarray(column, dtype=np.float64) for column in spins)
    depths = np.empty((a_par.size, len(experiment)))
    # Blocks that fit the processor's cache are several times faster than one large pass.
    block = max(1, 8192 // len(experiment))
    for value in np.unique(gamma):
        precession, chosen = Precession.of(experiment, value), np.flatnonzero(gamma == value)
        for start in range(0, chosen.size, block):
            rows = chosen[start : start + block]
            depths[rows] = depth(a_par[rows, None], a_perp[rows, None], precession)
    return depths


def coherence(
    experiment: Experiment,
    a_par_khz: ArrayLike,
    a_perp_khz: ArrayLike,
    gamma_khz_per_gauss: ArrayLike = GAMMA_13C_KHZ_PER_GAUSS,
) -> np.ndarray:
    """∏ M over independent spins at each point: 1 is full coherence, and P_x = (1 + ∏ M) / 2."""
    return np.prod(1 - dip_depths(experiment, a_par_khz, a_perp_khz, gamma_khz_per_gauss), axis=0)
