"""Where one spin may be: on a site, near a site, or anywhere."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from hmcjax.mcmc.distributions import Categorical, Distribution
from hmcjax.mcmc.prior import ItemPrior, log_set_totals
from hmcjax.mcmc.slots import Item, uniform_index
from hmcjax.physics.sites import Sites

GROUP = 32  # weights are drawn from in two levels, so their number is padded to a multiple of this
FREE_SCALE_KHZ = 30.0
A_PERP_ERROR_FACTOR = 2.0


def _first_past(weights: Float[Array, " choice"], uniform: Float[Array, ""]) -> Int[Array, ""]:
    # A masked sum vectorises on CPUs, where a short cumsum does not.
    running = jnp.where(np.tri(weights.size, dtype=bool), weights, 0.0).sum(axis=1)
    return jnp.sum(running[:-1] < uniform * running[-1], dtype=jnp.int32)


def draw_index(weights: Float[Array, " choice"], uniform: Float[Array, " 2"]) -> Int[Array, ""]:
    """An index in proportion to `weights`: first a group, and then one of its members."""
    groups = jnp.reshape(weights, (-1, GROUP))
    group = _first_past(groups.sum(axis=1), uniform[0])
    return GROUP * group + _first_past(groups[group], uniform[1])


def padded_orbits(values: np.ndarray, fill: float = 0) -> np.ndarray:
    """At least one entry is added to the last axis, which a move may use for "nothing"."""
    spare = [(0, 0)] * (values.ndim - 1) + [(0, GROUP - values.shape[-1] % GROUP)]
    return np.pad(values, spare, constant_values=fill)


def _odds(sites: Sites) -> np.ndarray:
    abundance = np.clip(sites.abundance, 1e-12, 1 - 1e-6)
    return abundance / (1 - abundance)


def count_weights(sites: Sites, capacity: int, kind: str) -> np.ndarray:
    """p(k) up to a factor: uniform, or that of sites filled at their isotope's abundance."""
    if kind == "uniform":
        return np.ones(capacity + 1)
    log_weights = log_set_totals(_odds(sites), capacity)
    return np.exp(np.maximum(log_weights - log_weights.max(), -600))


def coupling_limit_khz(sites: Sites) -> float:
    """The bound on |A∥| and A⊥ off the table."""
    return float(max(1.2 * np.abs([sites.a_par_khz, sites.a_perp_khz]).max(), 4 * FREE_SCALE_KHZ))


class Orbits(eqx.Module):
    """Sites, grouped into the classes that symmetry makes equivalent."""

    site: Categorical
    of_site: Int[Array, " site"]
    members: Int[Array, " site"]  # sorted by orbit
    first: Int[Array, " orbit"]
    size: Int[Array, " orbit"]
    weight: Float[Array, " orbit"]  # the prior probability of the whole orbit
    isotope: Int[Array, " orbit"]

    @classmethod
    def of(cls, site: Categorical, orbit: np.ndarray, isotope: np.ndarray) -> "Orbits":
        size = np.bincount(orbit)
        first, members = np.cumsum(size) - size, np.argsort(orbit, kind="stable")
        weight = np.bincount(orbit, site.weights) / (site.size if site.weights is None else 1)
        columns = (first, size, weight, isotope[members[first]])
        return cls(site, orbit, members, *map(padded_orbits, columns))  # type: ignore[arg-type]

    @classmethod
    def of_sites(cls, sites: Sites) -> "Orbits":
        site = Categorical(len(sites), _odds(sites), exclusive=True)
        return cls.of(site, sites.orbit, sites.isotope)

    def member(self, orbit: Int[Array, ""], uniform: Float[Array, ""]) -> Int[Array, ""]:
        place = self.first[orbit] + uniform_index(uniform, self.size[orbit])
        return self.members[place].astype(jnp.int32)


class SpinPrior(ItemPrior):
    orbits: Orbits

    @property
    def parts(self) -> dict[str, Distribution]:
        return {"site": self.orbits.site}

    def isotope(self, item: Item) -> Int[Array, "..."]:
        return self.orbits.isotope[self.orbits.of_site[item["site"]]]

    def couplings(self, item: Item) -> tuple[Array, Array]:
        return item["a_par_khz"], item["a_perp_khz"]


class TablePrior(SpinPrior):
    """A site, in proportion to its isotope's abundance, with the couplings of the table."""

    a_par_khz: Float[Array, " site"]
    a_perp_khz: Float[Array, " site"]

    @property
    def uniforms(self) -> int:
        return 1

    def draw(self, uniform: Float[Array, " 1"]) -> Item:
        return {"site": self.orbits.site.quantile(uniform[0])}

    def log_prob(self, item: Item) -> Float[Array, ""]:
        return self.orbits.site.log_prob(item["site"])

    def couplings(self, item: Item) -> tuple[Array, Array]:
        return self.a_par_khz[item["site"]], self.a_perp_khz[item["site"]]


class ContinuousPrior(SpinPrior):
    """A site, and then A∥ and A⊥ from Cauchy distributions about its own, cut to a box."""

    centre: Float[Array, "2 orbit"]
    scale: Float[Array, "2 orbit"]
    first_angle: Float[Array, "2 orbit"]  # a Cauchy variable is the tangent of a uniform angle
    angle_span: Float[Array, "2 orbit"]
    peak: Float[Array, " orbit"]  # the density of the whole orbit at its centre
    limit_khz: float

    @classmethod
    def of(
        cls, orbits: Orbits, centre: np.ndarray, scale: np.ndarray, limit_khz: float
    ) -> "ContinuousPrior":
        centre, scale = padded_orbits(centre), padded_orbits(scale, 1)
        first = np.arctan((np.array([[-limit_khz], [0.0]]) - centre) / scale)
        span = np.arctan((limit_khz - centre) / scale) - first
        peak = orbits.weight / (scale * span).prod(axis=0)
        return cls(orbits, centre, scale, first, span, peak, limit_khz)  # type: ignore[arg-type]

    @property
    def uniforms(self) -> int:
        return 5

    def near(self, orbit: Int[Array, ""], uniform: Float[Array, " 2"]) -> Float[Array, " 2"]:
        angle = self.first_angle[:, orbit] + uniform * self.angle_span[:, orbit]
        couplings = self.centre[:, orbit] + self.scale[:, orbit] * jnp.tan(angle)
        return jnp.clip(couplings, jnp.stack([-self.limit_khz, 0.0]), self.limit_khz)

    def draw(self, uniform: Float[Array, " 5"]) -> Item:
        orbit = draw_index(self.orbits.weight, uniform[:2])
        a_par, a_perp = self.near(orbit, uniform[3:])
        site = self.orbits.member(orbit, uniform[2])
        return {"site": site, "a_par_khz": a_par, "a_perp_khz": a_perp}

    def inside(self, a_par: Array, a_perp: Array) -> Array:
        return (jnp.abs(a_par) <= self.limit_khz) & (a_perp >= 0) & (a_perp <= self.limit_khz)

    def _log_density(self, item: Item) -> Float[Array, ""]:
        orbit = self.orbits.of_site[item["site"]]
        offset = (jnp.stack(self.couplings(item)) - self.centre[:, orbit]) / self.scale[:, orbit]
        return jnp.log(self.peak[orbit] / (self.orbits.size[orbit] * jnp.prod(1 + offset**2)))

    def log_prob(self, item: Item) -> Float[Array, ""]:
        return jnp.where(self.inside(*self.couplings(item)), self._log_density(item), -jnp.inf)

    def by_orbit(
        self,
        a_par: Array,
        a_perp: Array,
        isotope: Array,
        blur: tuple[ArrayLike, ArrayLike] = (0, 0),
    ) -> Float[Array, " orbit"]:
        """Each orbit's density at these couplings, smoothed over the half-widths `blur`."""
        scale, wide = self.scale, [self.scale[axis] + blur[axis] for axis in (0, 1)]
        height = self.peak * scale[0] * scale[1] * wide[0] * wide[1]
        along, across = a_par - self.centre[0], a_perp - self.centre[1]
        density = height / ((wide[0] ** 2 + along**2) * (wide[1] ** 2 + across**2))
        return jnp.where(self.orbits.isotope == isotope, density, 0.0)

    def labelled(
        self, a_par: Array, a_perp: Array, isotope: Array, uniform: Float[Array, " 3"]
    ) -> Item:
        """A spin with these couplings, on a site drawn from p(site | couplings, isotope)."""
        orbit = draw_index(self.by_orbit(a_par, a_perp, isotope), uniform[:2])
        site = self.orbits.member(orbit, uniform[2])
        return {"site": site, "a_par_khz": a_par, "a_perp_khz": a_perp}

    def log_label(self, item: Item, isotope: Array) -> Float[Array, ""]:
        """The log probability with which `labelled` gives this site."""
        total = self.by_orbit(*self.couplings(item), isotope).sum()
        return self._log_density(item) - jnp.log(total)


def spin_prior(sites: Sites, couplings: str) -> SpinPrior:
    limit = coupling_limit_khz(sites)
    if couplings == "table":
        return TablePrior(Orbits.of_sites(sites), sites.a_par_khz, sites.a_perp_khz)  # type: ignore
    if couplings == "relaxed":
        centre = np.stack([sites.orbit_a_par_khz, sites.orbit_a_perp_khz])
        scale = np.outer([1, A_PERP_ERROR_FACTOR], sites.orbit_error_khz)
        return ContinuousPrior.of(Orbits.of_sites(sites), centre, scale, limit)
    # With no lattice, each isotope has one broad "site" that any number of spins may share.
    kinds = np.arange(len(sites.isotopes))
    share = np.bincount(sites.isotope, _odds(sites), kinds.size) + 1e-12
    orbits = Orbits.of(Categorical(kinds.size, share), kinds, kinds)
    shape = (2, kinds.size)
    return ContinuousPrior.of(orbits, np.zeros(shape), np.full(shape, FREE_SCALE_KHZ), limit)
