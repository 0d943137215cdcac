"""The dip that one nuclear spin cuts into the electron's coherence.

One kernel serves NumPy in float64 on the host and JAX in float32 on the device. It has no
arccos and no divisor that can vanish, so it is smooth on resonance.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from numpy.typing import ArrayLike

from hmcjax.physics.precession import NV_ZERO_FIELD_MHZ, Nucleus, Precession, Vector
from hmcjax.physics.trace import Experiment

GAMMA_13C_KHZ_PER_GAUSS = 1.07084
GAMMA_29SI_KHZ_PER_GAUSS = -0.84655

# sin(2πx)/x as a polynomial in x², exact to float32 for |x| ≤ ¼.
_SINE = (
    Chebyshev.interpolate(lambda square: 2 * np.pi * np.sinc(2 * square**0.5), 4, [0, 1 / 16])
    .convert(kind=Polynomial)
    .coef.tolist()
)
# Each makes the rounding of 2 − y four times larger. These leave it below that of the phases.
_QUICK_DOUBLINGS = 4
_UNKNOWN_AZIMUTHS = np.pi * (np.arange(3) + 0.5) / 3  # their mean is right up to cos 5φ


def _cos_turns(turns: Any) -> Any:
    xp = turns.__array_namespace__()
    rest = 0.25 - xp.abs(turns - xp.round(turns))
    if not isinstance(turns, jax.Array) or turns.dtype != np.float32:
        return xp.sin(2 * np.pi * rest)
    # XLA does not vectorise sin on CPUs.
    square, sine = rest * rest, _SINE[-1]
    for coefficient in _SINE[-2::-1]:
        sine = sine * square + coefficient
    return sine * rest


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


class Axes(NamedTuple):
    """All that the signal needs of the two precession vectors.

    Reversing the second vector and the sign of its frequency changes nothing, so the angle
    between them is made acute. The dips then lie where the frequencies' sum puts them.
    """

    sum_khz: Any  # f₀ + f₁ − 2·|γB|
    difference_khz: Any  # f₁ − f₀
    m_x_squared: Any
    one_minus_m_z: Any
    shift_gain: Any  # the change of the sum for a unit shift along the field

    @classmethod
    def of(cls, fields: Sequence[Vector], larmor_khz: Any) -> "Axes":
        """From what each level adds to the Larmor vector, which lies along z."""
        (x_0, y_0, extra_0), (x_1, y_1, extra_1) = fields
        z_0, z_1 = larmor_khz + extra_0, larmor_khz + extra_1
        across_0, across_1 = x_0 * x_0 + y_0 * y_0, x_1 * x_1 + y_1 * y_1
        xp = (z_0 + z_1 + across_1).__array_namespace__()
        f_0, f_1 = xp.sqrt(z_0 * z_0 + across_0 + 1e-12), xp.sqrt(z_1 * z_1 + across_1 + 1e-12)
        # f − |γB| and 1 − m_z are small differences of large numbers: avoid the subtraction.
        detuning_0 = (extra_0 * (larmor_khz + z_0) + across_0) / (f_0 + larmor_khz)
        detuning_1 = (extra_1 * (larmor_khz + z_1) + across_1) / (f_1 + larmor_khz)
        cross = y_0 * z_1 - z_0 * y_1, z_0 * x_1 - x_0 * z_1, x_0 * y_1 - y_0 * x_1
        inverse = 1 / (f_0 * f_1)  # XLA compiles a kernel for each quotient that is used twice
        m_x_squared = sum(part * part for part in cross) * inverse**2
        m_z = (x_0 * x_1 + y_0 * y_1 + z_0 * z_1) * inverse
        detuning_1 = xp.where(m_z < 0, -f_1 - larmor_khz, detuning_1)
        return cls(
            detuning_0 + detuning_1,
            detuning_1 - detuning_0,
            m_x_squared,
            m_x_squared / (1 + xp.abs(m_z)),
            (z_0 * f_1 + xp.where(m_z < 0, -z_1, z_1) * f_0) * inverse,
        )


def _resonances(
    axes: Axes, precession: Precession, shifts_khz: Sequence[Any]
) -> Iterator[tuple[Any, Any]]:
    """For each shift: 4 sin²(α/2) sin²(β/2), and 4 cos²(φ/2), which nears zero in a dip."""
    cos_difference = _cos_turns(0.5 * axes.difference_khz * precession.tau_ms)
    tilt, tiny = 2 * axes.one_minus_m_z, np.finfo(cos_difference.dtype).eps ** 2
    least = tilt * cos_difference**2 + tiny
    for shift in shifts_khz:
        half_sum = 0.5 * (axes.sum_khz + axes.shift_gain * shift)
        cos_sum = _cos_turns(precession.larmor_turns + half_sum * precession.tau_ms)
        yield (cos_difference - cos_sum) ** 2, (4 - tilt) * cos_sum**2 + least


def _rotation(off: Any, precession: Precession) -> Any:
    """4 g²(Nφ/2), from `off` = 4 cos²(φ/2)."""
    xp, pulses, most = off.__array_namespace__(), precession.pulses, precession.most_pulses
    doublings = (most & -most).bit_length() - 1 if pulses is None else 0
    gain: Any = 1.0
    if pulses is not None or most >> doublings > 1:
        count, one_minus = most >> doublings if pulses is None else pulses, 2 - 0.5 * off
        first, second = _chebyshev(
            0.5 * off - 1, 0.5 * off * one_minus, count // 2, (most >> doublings) // 2
        )
        gain = (first - one_minus * second) ** 2
        if pulses is not None:
            gain = xp.where(pulses % 2, gain, 2 * one_minus * second * second)
    # Doubling N takes y = 4 g²(Nφ/2) to y·(4 − y): half the work of a Chebyshev step.
    y = xp.minimum(off * gain, 4.0)
    quick = min(doublings, _QUICK_DOUBLINGS)
    for _ in range(doublings - quick):
        y = y * (4 - y)
    if not quick:
        return y
    cosine = 2 - y  # twice one, which doubles its angle in one fused operation
    for _ in range(quick - 1):
        cosine = cosine * cosine - 2
    return 4 - cosine * cosine


def line_depth(axes: Axes, precession: Precession, shifts_khz: Sequence[Any] = (0.0,)) -> Any:
    """The dip depth 1 − M, averaged over shifts of both frequencies along the field.

    With α and β the phases gained in τ in the two levels, and
    cos φ = cos α cos β − m_z sin α sin β,

        1 − M = 2 m_x² sin²(α/2) sin²(β/2) · g²(Nφ/2) / cos²(φ/2),

    where g is sin for even N and cos for odd N.
    """
    lines = _resonances(axes, precession, shifts_khz)
    (total, off), *others = ((sines * _rotation(off, precession), off) for sines, off in lines)
    if others:
        total = total + off * sum(above / below for above, below in others)
    # XLA repeats whatever follows the last division in every kernel that uses the result.
    return 0.5 / len(shifts_khz) * axes.m_x_squared * total / off


def depth(nucleus: Nucleus, precession: Precession) -> Any:
    """1 − M, averaged over the shifts ±splitting/2 ± width that other nuclei cause.

    A sequence too short to resolve four lines gets two with the same RMS shift, or one.
    """
    axes = Axes.of(precession.hyperfine_fields(nucleus), precession.larmor_khz)
    if precession.lines == 1:
        return line_depth(axes, precession)
    half, width = 5e-4 * nucleus.splitting_hz, 1e-3 * nucleus.width_hz
    shifts = [half + width, half - width]
    if precession.lines == 2:
        shifts = [(half * half + width * width + 1e-18) ** 0.5]
    return line_depth(axes, precession, [sign * shift for shift in shifts for sign in (1, -1)])


def blurred_depth(nucleus: Nucleus, precession: Precession) -> Any:
    """Roughly 1 − M, with its fringes averaged out, so that a coarse grid can find a spin."""
    axes = Axes.of(precession.hyperfine_fields(nucleus), precession.larmor_khz)
    sines, off = next(_resonances(axes, precession, (0.0,)))
    pulses = precession.most_pulses if precession.pulses is None else precession.pulses
    return axes.m_x_squared * sines / (2 / (1.0 * pulses) ** 2 + off)


def dip_depths(
    experiment: Experiment,
    a_par_khz: ArrayLike,
    a_perp_khz: ArrayLike,
    gamma_khz_per_gauss: ArrayLike = GAMMA_13C_KHZ_PER_GAUSS,
    splitting_hz: ArrayLike = 0.0,
    width_hz: ArrayLike = 0.0,
    *,
    azimuth: ArrayLike | None = None,
    in_plane_khz: ArrayLike = (0.0, 0.0, 0.0),
    zero_field_mhz: float = NV_ZERO_FIELD_MHZ,
) -> np.ndarray:
    """1 − M of each spin at each point, in float64, with shape (spin, point).

    The keywords are those of `Nucleus`, for a tilted field. With no `azimuth` the result is the
    mean over it. A splitting or width of NaN counts as none.
    """
    azimuths = [0.0 if azimuth is None else azimuth]
    if azimuth is None and experiment.tilted:
        azimuths = list(_UNKNOWN_AZIMUTHS)
    given = gamma_khz_per_gauss, a_par_khz, a_perp_khz, *np.asarray(in_plane_khz), *azimuths
    lines = (np.nan_to_num(np.asarray(values, float)) for values in (splitting_hz, width_hz))
    spins = np.array(np.broadcast_arrays(*np.atleast_1d(*lines, *given)), float)
    line_count = 4 if spins[1].any() else 2 if spins[0].any() else 1
    depths = np.zeros((spins.shape[1], len(experiment)))
    # Blocks that fit the processor's cache are several times faster than one large pass.
    block = max(1, 8192 // len(experiment))
    for gamma in np.unique(spins[2]):
        precession = Precession.of(experiment, gamma, line_count, zero_field_mhz)
        chosen = np.flatnonzero(spins[2] == gamma)
        for start in range(0, chosen.size, block):
            rows = chosen[start : start + block]
            splitting, width, _, a_par, a_perp, rr, tt, rt, *angles = spins[:, rows, None]
            for angle in angles:
                nucleus = Nucleus(a_par, a_perp, splitting, width, angle, (rr, tt, rt))
                depths[rows] += depth(nucleus, precession)
    return depths / len(azimuths)


def coherence(
    experiment: Experiment,
    a_par_khz: ArrayLike,
    a_perp_khz: ArrayLike,
    gamma_khz_per_gauss: ArrayLike = GAMMA_13C_KHZ_PER_GAUSS,
) -> np.ndarray:
    """∏ M over independent spins at each point: 1 is full coherence, and P_x = (1 + ∏ M) / 2."""
    return np.prod(1 - dip_depths(experiment, a_par_khz, a_perp_khz, gamma_khz_per_gauss), axis=0)
