"""How far nuclei shift each other's lines, and what the lattice leads one to expect of that.

Two nuclei couple by C·I_z·I_z. Their hyperfine shifts differ by far more than C, so each sees the
other as a static shift of ±C/2. A spin's splitting is the |C| of its strongest partner, and its
width is the RMS shift from all the others.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hmcjax.physics.sites import Isotope
from hmcjax.physics.trace import Experiment

# (μ0/4π)·h: times two γ/2π in kHz/G and over r³ in Å³, it gives Hz.
_DIPOLE = 1e-7 * 6.62607015e-34 * 1e14 * 1e30
_DIAMOND_CELL_ANG, _SIC_CELL_ANG = 3.567, 4.353
LOG_SPLITTING_EDGES = np.linspace(np.log(2.0), np.log(10_000.0), 513)  # of Hz
_STRAIN = 0.02  # the relative scatter of a coupling, as atoms near the defect are displaced
_OFF_LATTICE = 0.05  # the share of splittings that may take any value
_ENVIRONMENTS = 2000
# The RMS shifts of natural diamond from the strongest partner and from the rest, and the phase
# below which leaving out a pair of lines changes a dip by under 1% of its depth.
_TYPICAL_SHIFTS_HZ = (260.0, 35.0)
_UNFELT_PHASE = 0.35


def pair_splitting_hz(
    offset_ang: ArrayLike, gamma: ArrayLike, other_gamma: ArrayLike
) -> np.ndarray:
    """|C| of two nuclei, from their offset (..., 3) with z along the field, and γ/2π in kHz/G."""
    offset = np.asarray(offset_ang, float)
    square = np.sum(offset**2, axis=-1)
    angular = 1 - 3 * offset[..., 2] ** 2 / square
    return np.abs(_DIPOLE * np.multiply(gamma, other_gamma) * angular / square**1.5)


def lines_felt(experiment: Experiment) -> int:
    """How many lines a spin needs: a shift δ is felt once 2π·δ·2Nτ nears 1."""
    longest_s = 2e-6 * np.max(experiment.pulses * experiment.tau_us)
    return 2 ** sum(
        int(2 * np.pi * shift * longest_s > _UNFELT_PHASE) for shift in _TYPICAL_SHIFTS_HZ
    )


class LineStatistics(NamedTuple):
    """Of a nucleus of each isotope, among partners at their abundances."""

    splitting: np.ndarray  # (isotope, bin): the probability between each two LOG_SPLITTING_EDGES
    log_width: np.ndarray  # (isotope, 2): the mean and standard deviation of log(width / Hz)


def _partners(own: Isotope, isotopes: tuple[Isotope, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The coupling to each nearby site, and the chance that it is filled.

    The crystal is tetrahedral, with a bond along the field: diamond, or SiC if it has silicon.
    """
    silicon = [kind for kind in isotopes if "Si" in kind.name]
    cell = _SIC_CELL_ANG if silicon else _DIAMOND_CELL_ANG
    steps = np.mgrid[-10:11, -10:11, -10:11].reshape(3, -1).T
    same = cell / 2 * steps[(steps.sum(axis=1) % 2 == 0)]
    others = [kind for kind in isotopes if (kind in silicon) != (own in silicon)]
    sublattices = [(same[same.any(axis=1)], own)]
    sublattices += [(same + cell / 4, kind) for kind in (others[:1] if silicon else [own])]
    couplings, chances = [], []
    for offset, kind in sublattices:
        along = offset.sum(axis=1) / np.sqrt(3)
        across = np.sqrt(np.maximum(np.sum(offset**2, axis=1) - along**2, 0))
        turned = np.stack([across, 0 * across, along], axis=1)
        gammas = own.gamma_khz_per_gauss, kind.gamma_khz_per_gauss
        couplings.append(pair_splitting_hz(turned, *gammas))
        chances.append(np.full(len(offset), np.clip(kind.abundance, 1e-6, 0.99)))
    order = np.argsort(-np.concatenate(couplings), kind="stable")
    return np.concatenate(couplings)[order], np.concatenate(chances)[order]


@lru_cache(maxsize=8)
def line_statistics(isotopes: tuple[Isotope, ...]) -> LineStatistics:
    """The distributions of the splitting and of the width."""
    edges, splittings, widths = LOG_SPLITTING_EDGES, [], []
    for own in isotopes:
        coupling, chance = _partners(own, isotopes)
        hazard = np.cumsum(-np.log1p(-chance))
        strongest = chance / (1 - chance) * np.exp(-hazard)
        logs = np.clip(np.log(coupling + 1e-9), edges[0], edges[-1])
        shares = np.histogram(logs, edges, weights=strongest)[0]
        shares[0] += np.exp(-hazard[-1])
        scatter = np.exp(-0.5 * (np.arange(-5, 6) * (edges[1] - edges[0]) / _STRAIN) ** 2)
        shares = np.convolve(shares, scatter, "same")
        splittings.append((1 - _OFF_LATTICE) * shares / shares.sum() + _OFF_LATTICE / shares.size)

        # In order of coupling, the filled sites come as a Poisson process in the hazard.
        arrivals = np.random.default_rng(0).exponential(size=(_ENVIRONMENTS, 32)).cumsum(axis=1)
        shifts = np.append(coupling, 0.0)[np.searchsorted(hazard, arrivals[:, 1:])] / 2
        log_width = 0.5 * np.log(np.sum(shifts**2, axis=1) + 1.0)
        widths.append((log_width.mean(), max(log_width.std(), 0.3)))
    return LineStatistics(np.array(splittings), np.array(widths))
