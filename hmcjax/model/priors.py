"""Where one spin may be: on a site, near a site, or anywhere."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from hmcjax.mcmc import Categorical, Distribution
from hmcjax.mcmc.engine import Item, ItemPrior, log_set_totals, uniform_index
from hmcjax.model.hints import HINTS, broad_hints
from hmcjax.model.lines import LINES, LinePrior
from hmcjax.physics.precession import Nucleus
from hmcjax.physics.sites import Sites

GROUP = 32  # weights are drawn from in two levels, so their number is padded to a multiple of this
FREE_SCALE_KHZ = 30.0
A_PERP_ERROR_FACTOR = 2.0
STRONGEST_KHZ = 3000.0
_HASH_MULTIPLIERS = np.array([0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35], np.uint32)


def first_past(weights: Float[Array, " choice"], uniform: Float[Array, ""]) -> Int[Array, ""]:
    # A masked sum vectorises on CPUs, where a short cumsum does not.
    running = jnp.where(np.tri(weights.size, dtype=bool), weights, 0.0).sum(axis=1)
    return jnp.sum(running[:-1] < uniform * running[-1], dtype=jnp.int32)


def draw_index(weights: Float[Array, " choice"], uniform: Float[Array, " 2"]) -> Int[Array, ""]:
    """An index in proportion to `weights`: first a group, and then one of its members."""
    groups = jnp.reshape(weights, (-1, GROUP))
    group = first_past(groups.sum(axis=1), uniform[0])
    return GROUP * group + first_past(groups[group], uniform[1])


def padded_orbits(values: np.ndarray, fill: float = 0) -> np.ndarray:
    """At least one entry is added to the last axis, which a move may use for "nothing"."""
    spare = [(0, 0)] * (values.ndim - 1) + [(0, GROUP - values.shape[-1] % GROUP)]
    return np.pad(values, spare, constant_values=fill)


def site_odds(sites: Sites) -> np.ndarray:
    """That each site holds a spin."""
    abundance = np.clip(sites.abundance, 1e-12, 1 - 1e-6)
    return abundance / (1 - abundance)


def count_weights(sites: Sites, capacity: int, kind: str) -> np.ndarray:
    """p(k) up to a factor: uniform, or that of sites filled at their isotope's abundance."""
    if kind == "uniform":
        return np.ones(capacity + 1)
    log_weights = log_set_totals(site_odds(sites), capacity)
    return np.exp(np.maximum(log_weights - log_weights.max(), -600))


def coupling_limit_khz(sites: Sites) -> float:
    """The bound on |A∥| and A⊥ off the table."""
    return float(max(1.2 * np.abs([sites.a_par_khz, sites.a_perp_khz]).max(), STRONGEST_KHZ))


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
        site = Categorical(len(sites), site_odds(sites), exclusive=True)
        return cls.of(site, sites.orbit, sites.isotope)

    def member(self, orbit: Int[Array, ""], uniform: Float[Array, ""]) -> Int[Array, ""]:
        place = self.first[orbit] + uniform_index(uniform, self.size[orbit])
        return self.members[place].astype(jnp.int32)


class SpinPrior(ItemPrior):
    orbits: Orbits
    # In a tilted field: each site's bearing in radians, and then its `Nucleus.in_plane_khz`.
    frames: Float[Array, "4 site"] | None

    @property
    def parts(self) -> dict[str, Distribution]:
        return {"site": self.orbits.site}

    @property
    @abc.abstractmethod
    def vacant(self) -> dict[str, Any]:
        """Harmless values for an empty slot."""

    @abc.abstractmethod
    def couplings(self, item: Item) -> tuple[Array, Array]: ...

    def isotope(self, item: Item) -> Int[Array, "..."]:
        return self.orbits.isotope[self.orbits.of_site[item["site"]]]

    def carried(self, replicas: int) -> dict[str, np.ndarray]:
        """What a point holds beside its parameters, at the start of a run."""
        return {}

    def site(self, item: Item) -> Int[Array, ""]:
        """The site that a result gives for this spin."""
        return item["site"]

    def nucleus(self, item: Item, azimuth: Any) -> Nucleus:
        """`azimuth` is that of a tilted field, in radians."""
        splitting, width = (jnp.exp(item[name]) if name in item else 0.0 for name in LINES)
        nucleus = Nucleus(*self.couplings(item), splitting, width)
        if self.frames is None:
            return nucleus
        bearing, rr, tt, rt = self.frames[:, item["site"]]
        return nucleus._replace(azimuth=azimuth - bearing, in_plane_khz=(rr, tt, rt))


class TablePrior(SpinPrior):
    """A site, in proportion to its isotope's abundance, with the couplings of the table."""

    a_par_khz: Float[Array, " site"]
    a_perp_khz: Float[Array, " site"]

    @property
    def vacant(self) -> dict[str, Any]:
        return {"site": np.int32(0)}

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
    """A∥ and A⊥ from Cauchy distributions about those of a site, cut to a box, and then a splitting
    and a width if there are `lines`.

    Spins are independent, so two may share a site, as 1% of the prior does at natural abundance.
    In an aligned field the site has no other effect: it is summed over, and a slot has none.
    """

    centre: Float[Array, "2 orbit"]
    scale: Float[Array, "2 orbit"]
    first_angle: Float[Array, "2 orbit"]  # a Cauchy variable is the tangent of a uniform angle
    angle_span: Float[Array, "2 orbit"]
    peak: Float[Array, " orbit"]  # the density of the whole orbit at its centre
    limit_khz: float
    lines: LinePrior | None
    isotopes: int = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        orbits: Orbits,
        frames: np.ndarray | None,
        centre: np.ndarray,
        scale: np.ndarray,
        limit_khz: float,
        lines: LinePrior | None,
    ) -> "ContinuousPrior":
        centre, scale = padded_orbits(centre), padded_orbits(scale, 1)
        first = np.arctan((np.array([[-limit_khz], [0.0]]) - centre) / scale)
        span = np.arctan((limit_khz - centre) / scale) - first
        peak, isotopes = orbits.weight / (scale * span).prod(axis=0), int(orbits.isotope.max()) + 1
        return cls(orbits, frames, centre, scale, first, span, peak, limit_khz, lines, isotopes)  # type: ignore[arg-type]

    @property
    def vacant(self) -> dict[str, Any]:
        lines = {} if self.lines is None else dict(zip(LINES, (4.0, 3.0), strict=True))
        site = {} if self.frames is None else {"site": np.int32(0)}
        return {"isotope": np.int32(0), "a_par_khz": 0.0, "a_perp_khz": 1.0, **site, **lines}

    @property
    def parts(self) -> dict[str, Distribution]:
        return {}

    @property
    def uniforms(self) -> int:
        return 7

    def couplings(self, item: Item) -> tuple[Array, Array]:
        return item["a_par_khz"], item["a_perp_khz"]

    def isotope(self, item: Item) -> Int[Array, "..."]:
        return item["isotope"] if self.isotopes > 1 else jnp.zeros_like(item["isotope"])

    def carried(self, replicas: int) -> dict[str, np.ndarray]:
        return {HINTS: np.tile(broad_hints(self.isotopes), (replicas, 1, 1))}

    def draw_lines(self, isotope: Array, uniform: Float[Array, " 2"]) -> Item:
        return {} if self.lines is None else self.lines.draw(isotope, uniform)

    def log_lines(self, item: Item, isotope: Array) -> Array:
        return jnp.zeros(()) if self.lines is None else self.lines.log_prob(item, isotope)

    def draw(self, uniform: Float[Array, " 7"]) -> Item:
        orbit = draw_index(self.orbits.weight, uniform[:2])
        angle = self.first_angle[:, orbit] + uniform[2:4] * self.angle_span[:, orbit]
        couplings = self.centre[:, orbit] + self.scale[:, orbit] * jnp.tan(angle)
        a_par, a_perp = jnp.clip(couplings, jnp.stack([-self.limit_khz, 0.0]), self.limit_khz)
        item = {"isotope": self.orbits.isotope[orbit], "a_par_khz": a_par, "a_perp_khz": a_perp}
        if self.frames is not None:
            item["site"] = self.orbits.member(orbit, uniform[4])
        return item | self.draw_lines(item["isotope"], uniform[5:])

    def _boxed(self, log_density: Array, a_par: Array, a_perp: Array) -> Array:
        inside = (jnp.abs(a_par) <= self.limit_khz) & (a_perp >= 0) & (a_perp <= self.limit_khz)
        return jnp.where(inside, log_density, -jnp.inf)

    def log_on_site(self, item: Item) -> Float[Array, ""]:
        """The log density of the site and the couplings together."""
        orbit = self.orbits.of_site[item["site"]]
        offset = (jnp.stack(self.couplings(item)) - self.centre[:, orbit]) / self.scale[:, orbit]
        density = self.peak[orbit] / (self.orbits.size[orbit] * jnp.prod(1 + offset**2))
        return self._boxed(jnp.log(density), *self.couplings(item))

    def log_prob(self, item: Item) -> Float[Array, ""]:
        own = self.log_marginal(item) if self.frames is None else self.log_on_site(item)
        return own + self.log_lines(item, self.isotope(item))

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
        if self.isotopes == 1:
            return density
        return jnp.where(self.orbits.isotope == isotope, density, 0.0)

    def log_marginal(self, item: Item) -> Float[Array, ""]:
        """The log density of the couplings and the isotope, summed over the sites."""
        by_orbit = self.by_orbit(*self.couplings(item), self.isotope(item))
        # XLA runs a product with ones several times faster on CPUs than a fused sum.
        density = jnp.matmul(by_orbit, jnp.ones_like(by_orbit), precision=jax.lax.Precision.HIGHEST)
        return self._boxed(jnp.log(density), *self.couplings(item))

    def draw_site(self, item: Item, uniform: Float[Array, " 3"]) -> Int[Array, ""]:
        """From p(site | couplings, isotope)."""
        orbit = draw_index(self.by_orbit(*self.couplings(item), self.isotope(item)), uniform[:2])
        return self.orbits.member(orbit, uniform[2])

    def placed(
        self, a_par: Array, a_perp: Array, isotope: Array, uniform: Float[Array, " 3"]
    ) -> Item:
        """A spin with these couplings. Where slots have a site, it comes from `draw_site`."""
        item = {"isotope": isotope.astype(jnp.int32), "a_par_khz": a_par, "a_perp_khz": a_perp}
        return item if self.frames is None else item | {"site": self.draw_site(item, uniform)}

    def site(self, item: Item) -> Int[Array, ""]:
        if self.frames is not None:
            return item["site"]
        # The couplings' last bits are as good as random, and keep a draw a function of its point.
        bits = jax.lax.bitcast_convert_type(
            jnp.add(*self.couplings(item)).astype(jnp.float32), jnp.uint32
        )
        mixed = bits * _HASH_MULTIPLIERS
        mixed = (mixed ^ (mixed >> 15)) * _HASH_MULTIPLIERS
        return self.draw_site(item, ((mixed >> 9) + 0.5) / 2**23)
