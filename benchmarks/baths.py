"""Natural ¹³C baths on the DFT table of the NV centre, and their traces.

This file uses NumPy and nothing from hmcjax, so that a fault in hmcjax's physics cannot cancel
between a simulation and its fit. The qubit is m_s = 0 and −1, in a field along the axis.
"""

import itertools
import os
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

TABLE = "nv-2.txt"
ABUNDANCE = 0.0107
FIELD_GAUSS = 403.38
GAMMA_KHZ_PER_GAUSS = 1.07084
PAIR_KHZ_ANG3 = 7.598
AMPLITUDE, DECAY_US = 0.46, 300.0  # as in a real trace, neither is ideal
# Bounds on the larger of |A∥| and A⊥: in any bath, in one with a strong spin, in one without.
LARGEST_KHZ, STRONG_KHZ, ORDINARY_KHZ = 1500.0, 300.0, 250.0

_NOT_CARBON = (1, 2798)  # the indices of the nitrogen and the vacancy
_EXACT_PARTNERS = 8
_LINE_SPACING_KHZ = 0.01  # a thirteenth of the resolution of the longest sequence here


class Spins(NamedTuple):
    """Nuclei, with positions in the table's frame."""

    a_par_khz: np.ndarray
    a_perp_khz: np.ndarray
    position_ang: np.ndarray

    @property
    def strength_khz(self) -> np.ndarray:
        return np.maximum(np.abs(self.a_par_khz), self.a_perp_khz)

    def take(self, rows: np.ndarray) -> "Spins":
        return Spins(*(column[rows] for column in self))


class Case(NamedTuple):
    """A noisy trace of P_x, and the spins that made it, strongest first."""

    spins: Spins
    tau_us: np.ndarray
    signal: np.ndarray
    pulses: int
    field_gauss: float
    noise: float

    def write(self, path: Path) -> Path:
        """Save the trace as a file for `hmcjax fit`."""
        path.parent.mkdir(parents=True, exist_ok=True)
        rows = np.column_stack([self.tau_us, self.signal])
        np.savetxt(path, rows, fmt="%.6f", delimiter=",", header="tau_us,signal", comments="")
        return path


@cache
def carbon_sites() -> Spins:
    """Every carbon site of the table in the folder that HMCJAX_DATA names."""
    table = np.loadtxt(Path(os.environ.get("HMCJAX_DATA", "."), TABLE))
    table = table[~np.isin(table[:, 0], _NOT_CARBON)]
    return Spins(1e3 * table[:, 7], 1e3 * np.hypot(table[:, 9], table[:, 10]), table[:, 2:5])


def natural_spins(
    random: np.random.Generator, strong: bool | None = None, sites: Spins | None = None
) -> Spins:
    """Fill `sites` (default: the table's) at natural abundance, until the bath is of this kind.

    No spin is over 1.5 MHz. With `strong` one is over 300 kHz, with `strong=False` none is over
    250 kHz, and with None the bath may be of either kind.
    """
    sites = carbon_sites() if sites is None else sites
    low = STRONG_KHZ if strong else 0.0
    high = ORDINARY_KHZ if strong is False else LARGEST_KHZ
    if not ((low < sites.strength_khz) & (sites.strength_khz < high)).any():
        raise ValueError(f"No site has a coupling between {low:g} and {high:g} kHz.")
    while True:
        spins = sites.take(random.random(sites.a_par_khz.size) < ABUNDANCE)
        if low < spins.strength_khz.max(initial=0) < high:
            return spins.take(np.argsort(-spins.strength_khz))


def modulation(
    a_par_khz: np.ndarray | float,
    a_perp_khz: np.ndarray | float,
    larmor_khz: np.ndarray | float,
    tau_us: np.ndarray,
    pulses: int,
) -> np.ndarray:
    """M of single spins for an even number of pulses (Taminiau et al., PRL 109, 137602, 2012)."""
    along = larmor_khz + a_par_khz
    frequency = np.hypot(along, a_perp_khz)
    alpha, beta = 2e-3 * np.pi * frequency * tau_us, 2e-3 * np.pi * larmor_khz * tau_us
    cos_alpha, cos_beta = np.cos(alpha), np.cos(beta)
    cosine = cos_alpha * cos_beta - along / frequency * np.sin(alpha) * np.sin(beta)
    half_turn = np.arccos(np.clip(cosine, -1, 1)) / 2
    weight = (a_perp_khz / frequency) ** 2 * (1 - cos_alpha) * (1 - cos_beta) / 2
    return 1 - weight * (np.sin(pulses * half_turn) / np.cos(half_turn)) ** 2


def pair_couplings_khz(position_ang: np.ndarray) -> np.ndarray:
    """The C of C·Iz·Iz for every pair of nuclei, with zeros on the diagonal."""
    offset = position_ang[:, None] - position_ang
    squared = np.sum(offset**2, axis=-1)
    np.fill_diagonal(squared, np.inf)
    return PAIR_KHZ_ANG3 * (1 - 3 * offset[..., 2] ** 2 / squared) / squared**1.5


def lines(couplings_khz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shifts Σ ±C/2 of one spin in kHz, and their probabilities.

    The strongest partners are enumerated, and the many weak ones add a Gaussian of their variance.
    """
    half = np.sort(np.abs(couplings_khz))[::-1] / 2
    near, far = half[:_EXACT_PARTNERS], half[_EXACT_PARTNERS:]
    signs = np.array(list(itertools.product((-1, 1), repeat=near.size)))
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    shift = ((signs @ near)[:, None] + np.linalg.norm(far) * nodes).ravel()
    weight = np.tile(weights / weights.sum(), len(signs)) / len(signs)
    line = np.unique(np.round(shift / _LINE_SPACING_KHZ), return_inverse=True)[1]
    total = np.bincount(line, weight)
    return np.bincount(line, weight * shift) / total, total


def clean_signal(
    spins: Spins,
    tau_us: np.ndarray,
    pulses: int,
    field_gauss: float = FIELD_GAUSS,
    *,
    coupled: bool = False,
) -> np.ndarray:
    """The ideal P_x. If `coupled`, each spin's M is averaged over its partners' shifts."""
    larmor, product = GAMMA_KHZ_PER_GAUSS * field_gauss, np.ones_like(tau_us)
    pairs = pair_couplings_khz(spins.position_ang) if coupled else None
    for spin, couplings in enumerate(zip(spins.a_par_khz, spins.a_perp_khz, strict=True)):
        shift, weight = (np.zeros(1), np.ones(1)) if pairs is None else lines(pairs[spin])
        product *= weight @ modulation(*couplings, larmor + shift[:, None], tau_us, pulses)
    return (1 + product) / 2


def _case(
    seed: list[int],
    strong: bool | None,
    sites: Spins | None,
    tau_us: np.ndarray,
    pulses: int,
    noise: float,
    coupled: bool = False,
) -> Case:
    random = np.random.default_rng(seed)
    spins = natural_spins(random, strong, sites)
    coherence = 2 * clean_signal(spins, tau_us, pulses, coupled=coupled) - 1
    signal = random.normal(0.5 + AMPLITUDE * np.exp(-tau_us / DECAY_US) * coherence, noise)
    return Case(spins, tau_us, signal, pulses, FIELD_GAUSS, noise)


def natural(
    seed: int, strong: bool | None = None, *, points: int = 480, sites: Spins | None = None
) -> Case:
    """Independent nuclei: 32 pulses, `points` τ from 2 to 11.6 µs, noise 0.02."""
    return _case([0, seed], strong, sites, 2 + 9.6 * np.arange(points) / points, 32, 0.02)


def strong_spin(seed: int, strong: bool = True, *, sites: Spins | None = None) -> Case:
    """With a spin over 300 kHz, or with none over 250: 32 pulses, 500 τ from 2 µs, noise 0.02."""
    return _case([1 + strong, seed], strong, sites, 2 + 0.02 * np.arange(500), 32, 0.02)


def coupled(seed: int, strong: bool | None = None, *, sites: Spins | None = None) -> Case:
    """Nuclei that shift each other's lines: 192 pulses, 2,000 τ from 10 to 20 µs, noise 0.025."""
    return _case([3, seed], strong, sites, 10 + 0.005 * np.arange(2000), 192, 0.025, coupled=True)
