"""How the points of an experiment respond to a spin. It does not depend on the measured signal,
so defects that were measured alike share one."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from hmcjax.mcmc.engine import select
from hmcjax.model.priors import padded_orbits
from hmcjax.model.product import Product
from hmcjax.model.resolution import Resolution
from hmcjax.model.settings import Settings
from hmcjax.physics.coherence import dip_depths
from hmcjax.physics.factors.factor import Factor, Setup
from hmcjax.physics.precession import Precession
from hmcjax.physics.sites import Sites, gammas_of
from hmcjax.physics.trace import Experiment

LARGEST_TABLE_BYTES = 2**28
_SHIFT_SIGMAS = 4
_MOST_SHIFT_NODES = 65
_SITES_PER_BLOCK = 256
LONGEST_UNSAMPLED = 2048
_POINTS_PER_SAMPLED = 8


def can_tabulate(sites: Sites, points: int, settings: Settings, tilted: bool) -> bool:
    """Whether each site's row is the same in every draw, and all of them fit in a table."""
    small = 4 * len(sites) * points <= LARGEST_TABLE_BYTES
    return small and not settings.refines_axis and not tilted


def site_rows(experiment: Experiment, sites: Sites, product: Product) -> np.ndarray:
    """One row for each site, computed in float64, and a last one of zeros for no spin."""
    codes = np.zeros((len(sites) + 1, len(experiment)), np.int32)
    for start in range(0, len(sites), _SITES_PER_BLOCK):
        rows = slice(start, min(start + _SITES_PER_BLOCK, len(sites)))
        spins = sites.a_par_khz[rows], sites.a_perp_khz[rows], sites.gamma_khz_per_gauss[rows]
        codes[rows] = product.row(dip_depths(experiment, *spins))
    return codes


def orbit_moments(experiment: Experiment, sites: Sites) -> np.ndarray:
    """Each orbit's depth D above D², as columns."""
    gammas = gammas_of(sites.isotopes)[sites.orbit_isotope]
    depths = dip_depths(experiment, sites.orbit_a_par_khz, sites.orbit_a_perp_khz, gammas)
    columns = padded_orbits(depths.T.astype(np.float32))
    return np.concatenate([columns, columns**2])


class Sample(eqx.Module):
    """A fixed random part of a long experiment, on which candidates can be scored cheaply."""

    points: Int[Array, " sampled"]
    orbit_moments: Float[Array, "2*sampled orbit"]

    @classmethod
    def of(cls, orbit_moments: np.ndarray) -> "Sample | None":
        length = orbit_moments.shape[0] // 2
        if length <= LONGEST_UNSAMPLED:
            return None
        count = max(LONGEST_UNSAMPLED // 2, length // _POINTS_PER_SAMPLED)
        points = np.sort(np.random.default_rng(0).choice(length, count, replace=False))
        return cls(points, orbit_moments[np.concatenate([points, points + length])])  # type: ignore


def _delay_nodes(experiment: Experiment, sites: Sites, settings: Settings) -> np.ndarray:
    """Delays at each point that cover the errors of field and timing, finer than any dip."""
    if not settings.refines_axis:
        return np.zeros((1, len(experiment)))
    relative = settings.field_uncertainty_gauss / experiment.field_gauss
    reach = _SHIFT_SIGMAS * (relative * experiment.tau_us + settings.delay_uncertainty_us)
    larmor_khz = np.abs(sites.gamma_khz_per_gauss).max() * experiment.field_gauss
    width_us = np.maximum(1e3 / experiment.pulses, experiment.tau_us) / (2 * larmor_khz)
    count = int(np.clip(np.ceil(6 * np.max(reach / width_us)), 2, _MOST_SHIFT_NODES // 2))
    return np.linspace(-reach, reach, 2 * count + 1)


class Response(eqx.Module):
    precessions: tuple[Precession, ...]  # one for each isotope
    resolution: Resolution
    factors: tuple[Factor, ...]
    # The rest serve couplings that are pinned to a table.
    site_rows: Int[Array, "site point"] | None = None
    orbit_moments: Float[Array, "2*point orbit"] | None = None
    sample: Sample | None = None

    @classmethod
    def of(
        cls,
        experiment: Experiment,
        sites: Sites,
        settings: Settings,
        factors: Sequence[type[Factor]],
        lines: int,
        resolution: Resolution,
    ) -> "Response":
        gammas = gammas_of(sites.isotopes)
        setup = Setup(experiment, sites, _delay_nodes(experiment, sites, settings))
        return cls(
            tuple(Precession.of(experiment, g, lines, sites.zero_field_mhz) for g in gammas),
            resolution,
            tuple(kind.of(setup) for kind in factors),
        )

    def precession(self, isotope: Array, axis: tuple[Array, Array] | None = None) -> Precession:
        """`axis` is the relative shift of the field and the delay in µs, at each point."""
        chosen = self.precessions[0]
        for number, other in enumerate(self.precessions[1:], 1):
            chosen = select(isotope == number, other, chosen)
        return chosen if axis is None else chosen.shifted(axis[0], 1e-3 * axis[1])
