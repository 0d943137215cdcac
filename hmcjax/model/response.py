"""How the points of an experiment respond to a spin. It does not depend on the measured signal,
so defects that were measured alike share one."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hmcjax.mcmc.state import select
from hmcjax.model.priors import padded_orbits
from hmcjax.model.product import encode
from hmcjax.model.settings import Settings
from hmcjax.physics.background import bath_depth
from hmcjax.physics.coherence import depth, dip_depths
from hmcjax.physics.precession import Nucleus, Precession
from hmcjax.physics.sites import Sites, gammas_of
from hmcjax.physics.trace import Experiment, delayed

LARGEST_TABLE_BYTES = 2**28
COARSEST_CELL_KHZ = (3.0, 5.0)
_SHIFT_SIGMAS = 4
_MOST_SHIFT_NODES = 65
_SITES_PER_BLOCK = 256
LONGEST_UNSAMPLED = 2048
_POINTS_PER_SAMPLED = 8


class Resolution(eqx.Module):
    """The scale of the dips, for each isotope.

    A dip stays in place along A∥ + curvature·A⊥² = const. Moves work in that sum, the `shift`,
    and in A⊥: a shear, so it has no Jacobian.
    """

    cell_khz: Float[Array, "isotope 2"]  # the change of shift and of A⊥ that reshapes a dip
    curvature: Float[Array, " isotope"]
    drift_khz: Float[Array, " isotope"]  # the change of A∥ that mimics a doubling of the field
    tau_us: float  # where the information is

    @classmethod
    def of(cls, experiment: Experiment, gammas: np.ndarray) -> "Resolution":
        duration_ms = 1e-3 * experiment.pulses * experiment.tau_us
        weight = duration_ms**2 / np.sum(duration_ms**2)
        larmor = np.abs(gammas) * (weight @ experiment.field_gauss)
        sign = -np.sign(gammas) * (weight @ experiment.transition)
        along = np.full(gammas.size, 0.55 / np.sqrt(weight @ duration_ms**2))
        across = np.abs(gammas) * (weight @ (experiment.field_gauss / experiment.pulses))
        cell = np.minimum(np.stack([along, across], axis=1), COARSEST_CELL_KHZ)
        curvature = sign * larmor / (2 * (larmor**2 + 50.0**2))  # the ridge fades at low field
        return cls(cell, curvature, 2 * sign * larmor, float(weight @ experiment.tau_us))  # type: ignore

    def shift(self, a_par: Array, a_perp: Array, isotope: Array) -> Array:
        return a_par + self.curvature[isotope] * a_perp**2

    def a_par(self, shift: Array, a_perp: Array, isotope: Array) -> Array:
        return shift - self.curvature[isotope] * a_perp**2

    def drift(self, field_shift: Array, delay_us: Array, isotope: Array) -> Array:
        """The change of A∥ that moves a dip as far as these errors of field and timing do."""
        return self.drift_khz[isotope] * jnp.mean(field_shift + delay_us / self.tau_us)


def is_tabulated(sites: Sites, points: int, settings: Settings) -> bool:
    small = 4 * len(sites) * points <= LARGEST_TABLE_BYTES
    return settings.couplings == "table" and small and not settings.refines_axis


def _site_codes(experiment: Experiment, sites: Sites) -> np.ndarray:
    """One row for each site, computed in float64, and a last one of zeros for no spin."""
    codes = np.zeros((len(sites) + 1, len(experiment)), np.int32)
    for start in range(0, len(sites), _SITES_PER_BLOCK):
        rows = slice(start, min(start + _SITES_PER_BLOCK, len(sites)))
        spins = sites.a_par_khz[rows], sites.a_perp_khz[rows], sites.gamma_khz_per_gauss[rows]
        codes[rows] = encode(dip_depths(experiment, *spins))
    return codes


def _orbit_moments(experiment: Experiment, sites: Sites) -> np.ndarray:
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


def _bath_nodes(
    experiment: Experiment, sites: Sites, settings: Settings
) -> tuple[np.ndarray, np.ndarray]:
    """The distant bath's depth at evenly spaced delays, and the largest delay at each point."""
    relative = settings.field_uncertainty_gauss / experiment.field_gauss
    reach = _SHIFT_SIGMAS * (relative * experiment.tau_us + settings.delay_uncertainty_us)
    if settings.fixes("bath_strength") and not np.any(settings.bath_strength):  # type: ignore
        return np.zeros((2 if settings.refines_axis else 1, len(experiment))), reach
    if not settings.refines_axis:
        return bath_depth(sites, experiment)[None], reach
    larmor_khz = np.abs(sites.gamma_khz_per_gauss).max() * experiment.field_gauss
    width_us = np.maximum(1e3 / experiment.pulses, experiment.tau_us) / (2 * larmor_khz)
    count = int(np.clip(np.ceil(6 * np.max(reach / width_us)), 2, _MOST_SHIFT_NODES // 2))
    delays = np.linspace(-reach, reach, 2 * count + 1)
    return np.stack([bath_depth(sites, delayed(experiment, d, 0.0)) for d in delays]), reach


class Response(eqx.Module):
    precessions: tuple[Precession, ...]  # one for each isotope
    resolution: Resolution
    bath_nodes: Float[Array, "node point"]
    bath_reach_us: Float[Array, " point"]
    site_codes: Int[Array, "site point"] | None
    orbit_moments: Float[Array, "2*point orbit"] | None  # D above D², for the heat bath
    sample: Sample | None

    @classmethod
    def of(
        cls, experiment: Experiment, length: int, sites: Sites, settings: Settings
    ) -> "Response":
        """Padded to `length` points with copies of the last."""
        gammas = gammas_of(sites.isotopes)
        rows = np.minimum(np.arange(length), len(experiment) - 1)
        names = ("tau_us", "pulses", "field_gauss", "transition")
        padded = Experiment(*(getattr(experiment, name)[rows] for name in names))
        heat_bath = settings.couplings == "table" and settings.preset is None
        moments = _orbit_moments(padded, sites) if heat_bath else None
        return cls(
            tuple(Precession.of(padded, gamma) for gamma in gammas),
            Resolution.of(experiment, gammas),
            *_bath_nodes(padded, sites, settings),  # type: ignore[arg-type]
            _site_codes(padded, sites) if is_tabulated(sites, length, settings) else None,  # type: ignore
            moments,  # type: ignore[arg-type]
            None if moments is None else Sample.of(moments),
        )

    def _precession(self, isotope: Array) -> Precession:
        chosen = self.precessions[0]
        for number, other in enumerate(self.precessions[1:], 1):
            chosen = select(isotope == number, other, chosen)
        return chosen

    def depth(
        self, a_par: Array, a_perp: Array, isotope: Array, axis: tuple[Array, Array] | None = None
    ) -> Float[Array, " point"]:
        """1 − M. `axis` is the relative shift of the field and the delay in µs, at each point."""
        precession = self._precession(isotope)
        if axis is not None:
            precession = precession.shifted(axis[0], 1e-3 * axis[1])
        return depth(Nucleus(a_par, a_perp), precession)

    def depths(self, a_par: Array, a_perp: Array, isotope: Array) -> Float[Array, "point spin"]:
        """1 − M of many spins at the stated field, laid out for a matrix product."""
        return depth(
            Nucleus(a_par, a_perp), jax.tree.map(lambda x: x[..., None], self._precession(isotope))
        )

    def bath(self, axis: tuple[Array, Array] | None) -> Float[Array, " point"]:
        """The distant bath's depth. To it a change of field is a delay in proportion to τ."""
        if axis is None:
            return self.bath_nodes[0]
        last = self.bath_nodes.shape[0] - 1
        delay_us = 1e3 * axis[0] * self.precessions[0].tau_ms + axis[1]
        place = jnp.clip(last * (1 + delay_us / (self.bath_reach_us + 1e-12)) / 2, 0, last)
        nearness = jnp.maximum(1 - jnp.abs(place - jnp.arange(last + 1)[:, None]), 0)
        return jnp.sum(nearness * self.bath_nodes, axis=0)
