"""The paper's default simulation, and the tiny stand-in for it that quick runs use."""

import math
from functools import cache
from typing import Any

import numpy as np

import hmcjax
from benchmarks import baths
from benchmarks.harness import data_file, table_sites

POINTS, LONGEST_TAU_US, PULSES, FIELD_GAUSS, NOISE = 250, 8.0, 16, 311.0, 0.001
STRONG_KHZ = 25.0
QUICK_POINTS = 64
QUICK_SETTINGS: dict[str, Any] = {
    "capacity": 8,
    "ensembles": 2,
    "effort": 0.01,
    "walk_radius_ang": 100.0,  # takes in every quick site
}


def benchmark_sites(quick: bool) -> tuple[hmcjax.Sites, str]:
    """The sites, and a word for them that keeps results on different tables apart."""
    if not quick:
        return table_sites(), "dft" if data_file("nv-2.txt") else "generated"
    lattice, few = hmcjax.diamond(radius_ang=12), slice(None, None, 20)
    couplings = lattice.a_par_khz[few], lattice.a_perp_khz[few]
    return hmcjax.Sites.from_couplings(*couplings, position_ang=lattice.position_ang[few]), "quick"


@cache
def natural_sites() -> tuple[baths.Spins, str]:
    """Where natural baths are drawn from, and a word that keeps the two kinds of result apart."""
    if data_file(baths.TABLE):
        return baths.carbon_sites(), "dft"
    lattice = hmcjax.diamond(min_khz=0, max_khz=math.inf)
    return baths.Spins(lattice.a_par_khz, lattice.a_perp_khz, lattice.position_ang), "generated"


def simulated_trace(
    bath: hmcjax.Bath,
    seed: int,
    *,
    points: int = POINTS,
    longest_tau_us: float = LONGEST_TAU_US,
    pulses: int = PULSES,
    field_gauss: float = FIELD_GAUSS,
    noise: float = NOISE,
    decay_us: float = math.inf,
) -> hmcjax.Trace:
    """P_x at evenly spaced τ, with no distant bath."""
    tau_us = np.arange(1, points + 1) * longest_tau_us / points
    setting = {"pulses": pulses, "field_gauss": field_gauss, "decay_us": decay_us}
    return hmcjax.simulate(bath, tau_us, noise=noise, seed=seed, **setting)
