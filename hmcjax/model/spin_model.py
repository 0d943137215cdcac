"""The posterior over spin baths, as a target for the engine."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hmcjax.mcmc.engine import Item, Point, Prior, Proposal, Slots, State, Target, select
from hmcjax.model.known import KNOWN, KnownSpins
from hmcjax.model.noise_floor import NoiseFloor
from hmcjax.model.nuisance import AXIS, AZIMUTH, CORRELATION, Nuisance
from hmcjax.model.observations import Observations
from hmcjax.model.product import Product
from hmcjax.model.response import Response
from hmcjax.model.wasserstein import Wasserstein
from hmcjax.physics.coherence import depth
from hmcjax.physics.factors.envelope import Envelope
from hmcjax.physics.factors.factor import Factor
from hmcjax.physics.precession import Nucleus

Params = Mapping[str, Array]


class Cache(NamedTuple):
    """The residual is `above_offset` − `gain`·∏ M."""

    total: Array  # of all spins' rows: see `Product`
    sharp: Array  # the product of the factors that are not smooth
    gain: Float[Array, " point"]  # amplitude · ∏ factors
    above_offset: Float[Array, " point"]  # the data less the offset
    rows: Any  # each slot's row, or None if the table has them
    known_rows: Array | None


class Patch(NamedTuple):
    """A cache with a few rows still to be written, so that the others are never copied."""

    cache: Cache
    field: str = "rows"
    edits: tuple[tuple[Array, Array, Array], ...] = ()  # index, old row, new row


class Sharp(NamedTuple):
    """A proposal's hint that it has worked out the cache's `sharp`."""

    value: Array


class SpinModel(Target):
    """signal = offset + amplitude · ∏ factors · ∏ M, with Gaussian or Student's t noise."""

    prior: Prior
    data: Observations
    response: Response
    nuisance: Nuisance
    product: Product
    known: KnownSpins | None
    wasserstein: Wasserstein | None
    noise_floor: NoiseFloor | None

    @property
    def spin(self) -> Any:
        """The prior of one spin."""
        return self.prior.item

    @property
    def weight(self) -> Any:
        """The share of the log-likelihood that is not the Wasserstein term."""
        return 1.0 if self.wasserstein is None else 1 - self.wasserstein.zeta

    def start(self, rng: np.random.Generator, replicas: int) -> Point:
        """Empty baths, with the other parameters near the centres of their priors."""
        shape = (replicas, self.prior.capacity)
        values = {name: np.full(shape, value) for name, value in self.spin.vacant.items()}
        rank = np.broadcast_to(np.arange(shape[1], dtype=np.int32), shape)
        parts = self.prior.params.parts.items()
        params = {name: rng.uniform(0.01, 0.3, (replicas, *part.shape)) for name, part in parts}
        params |= self.spin.carried(replicas)
        return Point(Slots(values, rank, np.zeros(replicas, np.int32)), params)  # type: ignore

    def in_warmup(self, factor: Float[Array, ""], left: Float[Array, ""]) -> "SpinModel":
        """Anneal several traces through the same noise levels, each down to its own.

        With one factor for all, a precise trace would freeze the spins that it leaves open before
        a noisier one, which may tell them apart, had any weight.
        """
        if self.noise_floor is not None:
            return replace(self, noise_floor=self.noise_floor.lowered(left))
        if self.data.count.size == 1:
            return self
        own = self.nuisance.centre["noise"]  # logarithms
        level = jnp.maximum(own.min(), own + 0.5 * jnp.log(factor))
        return eqx.tree_at(lambda model: model.nuisance.centre["noise"], self, level)

    def at_points(self, name: str, params: Params) -> Array:
        """A nuisance parameter's value at each point."""
        return self.data.per_point(self.nuisance.value(name, params))

    def axis(self, params: Params) -> tuple[Array, Array] | None:
        """The shift of the field and the delay at each point, if either is inferred."""
        if not any(name in params for name in AXIS):
            return None
        return self.at_points(AXIS[0], params), self.at_points(AXIS[1], params)

    def azimuth(self, params: Params) -> Any:
        """Of a tilted field, in radians at each point."""
        tilted = AZIMUTH in self.nuisance.centre
        return jnp.radians(self.at_points(AZIMUTH, params)) if tilted else 0.0

    def noise(self, params: Params) -> tuple[Array, Array]:
        return self.nuisance.value("noise", params), self.nuisance.value("dof", params)

    def _factors(self, params: Params, smooth: bool) -> Iterator[tuple[Factor, Array]]:
        axis = self.axis(params)
        shifts = {} if axis is None else dict(zip(AXIS, axis, strict=True))
        for factor in self.response.factors:
            if factor.smooth == smooth:
                own = {name: self.at_points(name, params) for name in factor.names}
                yield factor, factor.value(shifts | own)

    @property
    def sharp_names(self) -> tuple[str, ...]:
        """The inferred parameters of the factors that are not smooth."""
        names = (
            name for factor in self.response.factors if not factor.smooth for name in factor.names
        )
        return tuple(name for name in names if name in self.nuisance.inferred)

    def sharp(self, params: Params) -> Array:
        return math.prod((value for _, value in self._factors(params, False)), start=jnp.ones(()))

    def readout(self, params: Params, sharp: Array) -> tuple[Array, Array]:
        """The cache's `gain` and `above_offset`."""
        gain, offset = sharp * self.at_points("amplitude", params), self.at_points("offset", params)
        for factor, value in self._factors(params, True):
            gain = gain * value
            if self.nuisance.damp_whole and isinstance(factor, Envelope):
                origin = self.data.per_point(self.nuisance.origin / self.nuisance.unit)
                offset = (offset + origin) * value - origin
        return gain, self.data.signal - offset

    def depth(self, nucleus: Nucleus, isotope: Array, params: Params) -> Float[Array, " point"]:
        """1 − M of one nucleus."""
        return depth(nucleus, self.response.precession(isotope, self.axis(params)))

    def row_of(self, item: Item, held: Array, params: Params) -> Array:
        """The row of a spin, or that of none unless it is `held`."""
        if (table := self.response.site_rows) is not None:
            return table[jnp.where(held, item["site"], table.shape[0] - 1)]
        nucleus = self.spin.nucleus(item, self.azimuth(params))
        return self.product.row(held * self.depth(nucleus, self.spin.isotope(item), params))

    def _slot_row(self, point: Point, index: Int[Array, ""]) -> Array:
        return self.row_of(point.slots.get(index), point.slots.holds(index), point.params)

    def _known_row(self, params: Params, index: Int[Array, ""]) -> Array:
        assert self.known is not None
        nucleus = self.known.nucleus(params, index)
        return self.product.row(self.depth(nucleus, self.known.isotope[index], params))

    def row(self, state: State, index: Int[Array, ""]) -> Array:
        """The row of one slot, exactly as it stands in the total."""
        if (rows := state.cache.rows) is None:
            return self._slot_row(state.point, index)
        return jnp.where(
            state.point.slots.holds(index), rows[index], self.product.row(jnp.zeros(()))
        )

    def residual(self, cache: Cache) -> Float[Array, " point"]:
        return cache.above_offset - cache.gain * self.product.value(cache.total)

    def correlation(self, params: Params) -> Array | None:
        modelled = CORRELATION in self.nuisance.centre
        return self.nuisance.value(CORRELATION, params) if modelled else None

    def innovations(self, residual: Array, params: Params) -> Float[Array, " point"]:
        """The part of each residual that is independent of the others."""
        correlation = self.correlation(params)
        return residual if correlation is None else self.data.innovations(residual, correlation)

    def log_likelihood(self, params: Params, cache: Cache) -> Float[Array, ""]:
        noise, dof = self.noise(params)
        total = self.data.log_likelihood(self.residual(cache), noise, dof, self.correlation(params))
        if self.noise_floor is not None:
            total -= 0.5 * jnp.sum(self.data.count * self.noise_floor.extra_square(noise))
        return self.weight * total

    def total(self, rows: Array, known_rows: Array | None) -> Array:
        totals = [self.product.total(part) for part in (rows, known_rows) if part is not None]
        return totals[0] if known_rows is None else self.product.total(jnp.stack(totals))

    def evaluate(self, point: Point) -> tuple[Float[Array, ""], Cache]:
        rows = jax.vmap(self._slot_row, (None, 0))(point, jnp.arange(self.prior.capacity))
        known_rows, tabulated = None, self.response.site_rows is not None
        if self.known is not None:
            indices = jnp.arange(self.known.isotope.size)
            known_rows = jax.vmap(self._known_row, (None, 0))(point.params, indices)
        total, sharp = self.total(rows, known_rows), self.sharp(point.params)
        readout = self.readout(point.params, sharp)
        cache = Cache(total, sharp, *readout, None if tabulated else rows, known_rows)
        return self.log_likelihood(point.params, cache), cache

    def reevaluate(self, state: State, proposal: Proposal) -> tuple[Float[Array, ""], Patch]:
        """A proposal that changes one known spin names it in its `hint`."""
        point, cache = proposal.point, state.cache
        changed = point.params_changed_from(state.point)
        touched = () if point.slots is state.point.slots else proposal.touched
        one_known = proposal.hint is not None and touched == ()
        if touched is None or changed & {*AXIS, AZIMUTH} or (KNOWN in changed and not one_known):
            log_likelihood, cache = self.evaluate(point)
            return log_likelihood, Patch(cache)
        field, edits = "rows", [(i, self.row(state, i), self._slot_row(point, i)) for i in touched]
        if KNOWN in changed:
            index, field = proposal.hint, "known_rows"
            edits = [(index, cache.known_rows[index], self._known_row(point.params, index))]
        for _, old, new in edits:
            cache = cache._replace(total=self.product.replaced(cache.total, old, new))
        if isinstance(proposal.hint, Sharp):
            cache = cache._replace(sharp=proposal.hint.value)
        elif changed & set(self.sharp_names):
            cache = cache._replace(sharp=self.sharp(point.params))
        if changed - {KNOWN}:
            gain, above_offset = self.readout(point.params, cache.sharp)
            cache = cache._replace(gain=gain, above_offset=above_offset)
        return self.log_likelihood(point.params, cache), Patch(cache, field, tuple(edits))

    def commit(self, cache: Cache, patch: Patch, accepted: Bool[Array, ""]) -> Cache:
        cache = select(accepted, patch.cache, cache)
        if (rows := getattr(cache, patch.field)) is None:
            return cache
        for index, old, new in patch.edits:
            rows = rows.at[index].set(jnp.where(accepted, new, old), mode="promise_in_bounds")
        return cache._replace(**{patch.field: rows})

    @property
    def has_correction(self) -> bool:
        return self.wasserstein is not None

    def correction(self, point: Point, cache: Cache) -> Float[Array, ""]:
        if self.wasserstein is None:
            return jnp.zeros(())
        model = self.data.signal - self.residual(cache)
        return self.wasserstein.log_factor(self.data, model, self.noise(point.params)[0])

    def record(self, state: State) -> dict[str, Array]:
        square = self.data.per_trace(self.residual(state.cache) ** 2) / self.data.count
        extras, values = (
            {"rms_residual": self.nuisance.unit * jnp.sqrt(square)},
            state.point.slots.values,
        )
        return extras if "site" in values else extras | {"site": jax.vmap(self.spin.site)(values)}
