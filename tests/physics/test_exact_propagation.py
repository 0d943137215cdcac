"""Each effect against the Schrödinger equation of the electron and a few nuclei together.

The reference shares no code or formula with hmcjax. It builds the whole Hamiltonian, with no term
dropped, and applies ideal π pulses between two of the electron's eigenstates. Each test states the
range that it covers, and shows that the signal without the effect is far off.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import median_filter
from scipy.optimize import least_squares, minimize_scalar

import hmcjax
from hmcjax.physics.sites import index_isotopes
from hmcjax.physics.splittings import pair_splitting_hz

# In kHz and gauss.
ELECTRON, CARBON, SILICON, NITROGEN_14, NITROGEN_15 = 2802.5, 1.07084, -0.84655, 0.3077, -0.4316
NV_ZERO_FIELD = 2.87e6
ISOTOPES = {CARBON: "13C", SILICON: "29Si"}


class Nucleus(NamedTuple):
    gamma: float
    tensor: np.ndarray
    spin: float = 0.5
    quadrupole: float = 0.0


def spin_matrices(spin):
    m = np.arange(spin, -spin - 1, -1)
    up = np.diag(np.sqrt(spin * (spin + 1) - m[1:] * (m[1:] + 1)), 1)
    return np.array([(up + up.T) / 2, (up - up.T) / 2j, np.diag(m)])


def field_vector(gauss, tilt_deg=0.0, azimuth_deg=0.0):
    tilt, azimuth = np.radians([tilt_deg, azimuth_deg])
    across = np.sin(tilt) * np.array([np.cos(azimuth), np.sin(azimuth)])
    return gauss * np.append(across, np.cos(tilt))


def propagate(
    nuclei, tau_us, pulses, field, *, spin=1.0, levels=(0, -1), zero_field=NV_ZERO_FIELD, pairs=()
):
    """P_x after (τ – π – τ) × pulses, with the nuclei fully mixed.

    `pairs` holds (i, j, tensor) for the couplings between nuclei.
    """
    own = [spin_matrices(s) for s in (spin, *(nucleus.spin for nucleus in nuclei))]
    sizes = [len(matrices[0]) for matrices in own]

    def whole(index, matrix):
        return reduce(np.kron, [matrix if i == index else np.eye(n) for i, n in enumerate(sizes)])

    def coupling(first, tensor, second):
        return np.einsum("aij,ab,bjk->ik", first, tensor, second, optimize=True)

    s, *i = (np.array([whole(n, matrix) for matrix in own[n]]) for n in range(len(own)))
    bare = zero_field * own[0][2] @ own[0][2] + ELECTRON * np.tensordot(field, own[0], 1)
    hamiltonian = whole(0, bare) + sum(coupling(i[a], tensor, i[b]) for a, b, tensor in pairs)
    for nucleus, vector in zip(nuclei, i, strict=True):
        hamiltonian += coupling(s, nucleus.tensor, vector)
        hamiltonian += nucleus.quadrupole * vector[2] @ vector[2]
        hamiltonian -= nucleus.gamma * np.tensordot(field, vector, 1)

    # Each level is followed from the aligned field, where it is a pure m_s.
    states = np.eye(sizes[0])[:, [round(spin - level) for level in levels]]
    across = ELECTRON * np.tensordot(field[:2], own[0][:2], 1)
    for share in np.linspace(1, 0, 40):
        basis = np.linalg.eigh(bare - share * across)[1]
        states = basis[:, np.abs(basis.conj().T @ states).argmax(axis=0)]
    qubit, flip = whole(0, states @ states.conj().T), whole(0, states @ states[:, ::-1].conj().T)
    pulse = flip + np.eye(len(flip)) - qubit
    start = (qubit + flip) / np.trace(qubit)

    energy, basis = np.linalg.eigh(hamiltonian)
    free = basis * np.exp(-2e-3j * np.pi * np.multiply.outer(tau_us, energy))[:, None]
    free = free @ basis.conj().T
    sequence = np.linalg.matrix_power(free @ pulse @ free, pulses)
    end = sequence @ start @ sequence.conj().swapaxes(1, 2)
    return (1 + np.einsum("pij,ji->p", end, flip).real) / 2


def tensor_of(a_par, a_perp, xx=0.0, yy=0.0, xy=0.0, bearing=0.0):
    xz, yz = a_perp * np.cos(bearing), a_perp * np.sin(bearing)
    return np.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, a_par]])


def bath_of(nuclei, **more):
    tensors = np.array([nucleus.tensor for nucleus in nuclei]).reshape(-1, 3, 3)
    names = [ISOTOPES[nucleus.gamma] for nucleus in nuclei]
    isotope, isotopes = index_isotopes(names or "13C", len(nuclei))
    a_perp = np.hypot(tensors[:, 0, 2], tensors[:, 1, 2])
    return hmcjax.Bath(tensors[:, 2, 2], a_perp, isotope, isotopes, tensor_khz=tensors, **more)


def modelled(nuclei, tau_us, pulses, gauss, lines=None, **options):
    bath = bath_of(nuclei, **lines or {})
    return hmcjax.simulate(
        bath, tau_us, pulses=pulses, field_gauss=gauss, noise=0, **options
    ).signal


def rms(values):
    return np.sqrt(np.mean(values**2))


def any_nucleus(largest_khz):
    part, gamma = st.floats(-largest_khz, largest_khz), st.sampled_from([CARBON, SILICON])
    tensor = st.builds(tensor_of, *5 * [part], st.floats(0, 2 * np.pi))
    # Given the class itself, Hypothesis would also draw its spin, and so matrices of any size.
    return st.tuples(gamma, tensor).map(lambda drawn: Nucleus(*drawn))


TAU_US = np.linspace(0.1, 10, 150)
PAIR = [
    Nucleus(CARBON, tensor_of(-36, 27, 45, -9, 14, 0.7)),
    Nucleus(SILICON, tensor_of(21, 42, -60, 39, -25, 2.9)),
]
# (S, D in kHz, levels): the NV centre, the silicon vacancy V2 in SiC, and a spin ½.
QUBITS = [(1.0, NV_ZERO_FIELD, pair) for pair in ((0, -1), (0, 1), (-1, 1))]
QUBITS += [(1.5, 35e3, pair) for pair in ((0.5, 1.5), (-0.5, -1.5), (-0.5, 0.5))]
QUBITS += [(0.5, 0.0, (-0.5, 0.5))]


@pytest.mark.parametrize(("spin", "zero_field", "levels"), QUBITS)
@settings(max_examples=8)
@given(st.lists(any_nucleus(100), min_size=1, max_size=2), st.integers(1, 32), st.floats(300, 700))
def test_any_two_levels(spin, zero_field, levels, nuclei, pulses, gauss):
    """To 0.01 RMS for tensors to 100 kHz, 32 pulses and τ to 10 µs, at 300 to 700 G."""
    electron = {"spin": spin, "zero_field": zero_field, "levels": levels}
    exact = propagate(nuclei, TAU_US, pulses, field_vector(gauss), **electron)
    assert rms(modelled(nuclei, TAU_US, pulses, gauss, levels=levels) - exact) < 0.01


@pytest.mark.parametrize(("spin", "zero_field", "levels"), QUBITS[1:])
def test_other_levels_are_not_the_default_ones(spin, zero_field, levels):
    electron = {"spin": spin, "zero_field": zero_field, "levels": levels}
    exact = propagate(PAIR, TAU_US, 16, field_vector(403), **electron)
    assert np.abs(modelled(PAIR, TAU_US, 16, 403, levels=levels) - exact).max() < 0.003
    assert np.abs(modelled(PAIR, TAU_US, 16, 403) - exact).max() > 0.3


@settings(max_examples=25)
@given(
    st.lists(any_nucleus(300), min_size=1, max_size=2),
    st.integers(1, 16),
    st.tuples(st.floats(30, 500), st.floats(1, 80), st.floats(0, 360)),
    st.sampled_from([(0, -1), (0, 1), (-1, 1)]),
)
def test_a_tilted_field(nuclei, pulses, field, levels):
    """To 0.01 RMS for tensors to 300 kHz, 16 pulses, τ to 10 µs, 30 to 500 G and tilts to 80°."""
    exact = propagate(nuclei, TAU_US, pulses, field_vector(*field), levels=levels)
    options = {"tilt_deg": field[1], "azimuth_deg": field[2], "levels": levels}
    assert rms(modelled(nuclei, TAU_US, pulses, field[0], **options) - exact) < 0.01


@pytest.mark.parametrize(
    ("gauss", "tilt_deg", "scale"), [(50, 48, 1), (50, 74, 1), (403, 20, 2), (1500, 15, 6)]
)
def test_a_tilted_field_needs_the_tilt_the_azimuth_and_the_whole_tensor(gauss, tilt_deg, scale):
    """The last field is beyond the crossing of 0 and −1. Stronger fields need stronger spins."""
    pair, tau_us = [n._replace(tensor=scale * n.tensor) for n in PAIR], 4 * TAU_US / scale
    exact = propagate(pair, tau_us, 16, field_vector(gauss, tilt_deg, 110))

    def error(nuclei=pair, tilt_deg=tilt_deg, azimuth_deg=110):
        angles = {"tilt_deg": tilt_deg, "azimuth_deg": azimuth_deg}
        return np.abs(modelled(nuclei, tau_us, 16, gauss, **angles) - exact).max()

    secular = [n._replace(tensor=n.tensor * [[0, 0, 1], [0, 0, 1], [1, 1, 1]]) for n in pair]
    assert error() < 0.01
    assert min(error(tilt_deg=0), error(azimuth_deg=-110), error(secular)) > 0.1


def dipolar_pairs(position_ang):
    """The whole coupling of each two carbons, in kHz, with the terms that let them flip."""
    pairs = []
    for a, b in zip(*np.triu_indices(len(position_ang), 1), strict=True):
        offset = position_ang[a] - position_ang[b]
        square = offset @ offset
        pairs.append(
            (a, b, 7.598 * (np.eye(3) - 3 * np.outer(offset, offset) / square) / square**1.5)
        )
    return pairs


def coupled_errors(couplings, position_ang):
    """The RMS error with splittings and widths, with splittings alone, and with neither."""
    position, tau_us = np.array(position_ang, float), np.linspace(10, 20, 400)
    nuclei = [Nucleus(CARBON, tensor_of(*pair)) for pair in couplings]
    exact = propagate(nuclei, tau_us, 192, field_vector(403.38), pairs=dipolar_pairs(position))
    offsets = [np.delete(position, n, axis=0) - own for n, own in enumerate(position)]
    felt = np.sort(pair_splitting_hz(offsets, CARBON, CARBON))
    both = {"splitting_hz": felt[:, -1], "width_hz": np.linalg.norm(felt[:, :-1], axis=1) / 2}
    choices = both, {"splitting_hz": felt[:, -1]}, {}
    return [rms(modelled(nuclei, tau_us, 192, 403.38, lines) - exact) for lines in choices]


@pytest.mark.parametrize("offset_ang", [(2.52, 0, 0), (0, 2.9, 4.1), (1.46, 2.52, 0.51)])
@pytest.mark.parametrize("partner", [(31, 20), (14, 25)])
def test_a_splitting_is_a_coupled_pair(offset_ang, partner):
    """To 0.01 RMS at 192 pulses and τ to 20 µs, for splittings to 500 Hz and ΔA∥ to 10 kHz."""
    _, split, independent = coupled_errors([(21, 12), partner], [(0, 0, 0), offset_ang])
    assert split < 0.01 and split < independent / 4


def test_a_width_stands_for_the_other_partners():
    """To 0.01 RMS for the four spins C1 to C4 of the published bath."""
    position = [(0, 0, 0), (2.52, 2.91, -0.51), (3.78, 0.73, -0.51), (-1.26, 2.18, 0)]
    couplings = [(20.7, 12), (23.2, 13), (31.2, 8), (14.1, 13)]
    both, split, independent = coupled_errors(couplings, position)
    assert both < 0.01 and 2 * both < split < independent / 2


@pytest.mark.parametrize(
    ("partner", "offset_ang"), [((-24, 25), (2.52, 0, 0)), ((31, 20), (0, 0, 1.54))]
)
def test_pairs_that_flip_each_other_are_beyond_the_model(partner, offset_ang):
    """A pair has dips of its own at τ = 1/(2·ΔA∥), and bonded carbons flip at any τ."""
    _, split, independent = coupled_errors([(21, 12), partner], [(0, 0, 0), offset_ang])
    assert 0.02 < split < independent


def least_error(error, low, high):
    """The least of `error` over a parameter that a fit infers."""
    grid = np.linspace(low, high, 17)
    start, step = min(grid, key=error), grid[1] - grid[0]
    return minimize_scalar(error, bounds=(start - step, start + step), options={"xatol": 1e-3}).fun


@pytest.mark.parametrize(
    ("gauss", "tilt_deg", "pulses", "longest_us", "transition"),
    [
        (50, 48, 1, 40, -1),
        (50, 74, 1, 40, 1),
        (100, 45, 8, 2, -1),
        (403, 2, 8, 2, -1),
        (403, 20, 8, 2, 1),
    ],
)
def test_nitrogen_15_in_a_tilted_field(gauss, tilt_deg, pulses, longest_us, transition):
    """To 0.01 RMS, once A∥ has taken up the few kHz that the transverse 3.65 MHz add to it."""
    tau_us, field = np.linspace(0.02, longest_us, 300), field_vector(gauss, tilt_deg)
    nucleus = Nucleus(NITROGEN_15, np.diag([3650, 3650, 3030]))
    exact = propagate([nucleus], tau_us, pulses, field, levels=(0, transition))

    def error(a_par, tilt_deg=tilt_deg):
        options = {"tilt_deg": tilt_deg, "transition": transition, "nitrogen": 15}
        return rms(
            modelled([], tau_us, pulses, gauss, factors={"n15_a_par_khz": a_par}, **options) - exact
        )

    assert least_error(error, 3022, 3038) < 0.01
    assert error(3030, tilt_deg=0) > 0.1


def nitrogen_14_dip(tensor, mean_khz, transition, tilt_deg=0.0):
    """τ across the 51st dip of a line, and the signal of the spin-1 nucleus under 256 pulses."""
    tau_us = 101e3 / (4 * (mean_khz + np.linspace(-4, 4, 200)))
    nucleus, field = Nucleus(NITROGEN_14, tensor, 1.0, -4948.5), field_vector(403.38, tilt_deg)
    return tau_us, propagate([nucleus], tau_us, 256, field, levels=(0, transition))


def nitrogen_14(tau_us, transition, mixing_khz, shift_khz=0.0):
    factors = {f"n14_mixing_{line}_khz": mixing_khz for line in (1, 2)}
    factors |= {f"n14_shift_{line}_khz": shift_khz for line in (1, 2)}
    return modelled([], tau_us, 256, 403.38, transition=transition, factors=factors)


# The transition, and the mean of a line's frequencies in its two levels, in kHz.
LINES = [(-1, 5920.1), (-1, 3976.9), (1, 3728.7), (1, 6168.3)]


@pytest.mark.parametrize(("transition", "mean_khz"), LINES)
def test_nitrogen_14_is_two_lines_while_its_dips_are_shallow(transition, mean_khz):
    """To 5% of a dip's depth, for dips up to 0.1 deep in P_x. Nothing is fitted.

    A spin 1 has √2 times the matrix element of a spin ½, and two thirds of its states take part.
    """
    across_khz = 5.0 if mean_khz < 5000 else 8.0
    tau_us, exact = nitrogen_14_dip(tensor_of(-2191.4, across_khz), mean_khz, transition)
    signal, depth = nitrogen_14(tau_us, transition, across_khz * np.sqrt(4 / 3)), 1 - exact.min()
    assert 0.004 < depth < 0.1
    assert np.abs(signal - exact).max() < 0.05 * depth


@pytest.mark.parametrize(("transition", "mean_khz"), LINES[:2])
def test_nitrogen_14_in_a_field_that_is_slightly_off_the_axis(transition, mean_khz):
    """To 10% of a dip's depth at a tilt of 0.2°, with the line's shift and mixing fitted.

    At a few τ, instant pulses leak the electron into its third level, so a tenth are left out.
    """
    tau_us, exact = nitrogen_14_dip(np.diag([-2680, -2680, -2191.4]), mean_khz, transition, 0.2)
    smooth = median_filter(exact, 3)
    start, depth = [8, 101e3 / (4 * tau_us[smooth.argmin()]) - mean_khz], 1 - smooth.min()
    fit = least_squares(
        lambda x: nitrogen_14(tau_us, transition, *x) - exact, start, loss="soft_l1", f_scale=0.003
    )
    assert depth > 0.02 and np.quantile(np.abs(fit.fun), 0.9) < 0.1 * depth
