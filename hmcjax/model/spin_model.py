"""The posterior over spin baths, as a target for the engine."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hmcjax.mcmc.prior import Prior
from hmcjax.mcmc.slots import Slots
from hmcjax.mcmc.state import Point, Proposal, State, select
from hmcjax.mcmc.target import Target
from hmcjax.model.noise_floor import NoiseFloor
from hmcjax.model.nuisance import AXIS, Nuisance
from hmcjax.model.observations import Observations
from hmcjax.model.priors import ContinuousPrior
from hmcjax.model.product import decode, encode
from hmcjax.model.response import Response
from hmcjax.model.wasserstein import Wasserstein

KNOWN = "known"
Params = Mapping[str, Array]


class KnownSpins(eqx.Module):
    """Always present. Their couplings are centre + spread·z, with z among the parameters."""

    centre: Float[Array, "spin 2"]
    spread: Float[Array, "spin 2"]
    isotope: Int[Array, " spin"]

    def couplings(self, params: Mapping[str, Any]) -> Any:
        return self.centre + self.spread * params.get(KNOWN, 0.0)


class Cache(NamedTuple):
    """The residual is `height` − `gain`·∏ M."""

    total: Int[Array, " point"]  # the sum of all spins' codes
    gain: Float[Array, " point"]  # amplitude · envelope · background
    height: Float[Array, " point"]  # of the data over the offset
    rows: Int[Array, "slot point"] | None  # each slot's code, unless the table has it
    known_rows: Int[Array, "spin point"] | None


class Patch(NamedTuple):
    """A cache with a few rows still to be written, so that the others are never copied."""

    cache: Cache
    field: str = "rows"
    edits: tuple[tuple[Array, Array, Array], ...] = ()  # index, old row, new row


class SpinModel(Target):
    prior: Prior
    data: Observations
    response: Response
    nuisance: Nuisance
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
        values = {"site": np.zeros(shape, np.int32)}
        if isinstance(self.spin, ContinuousPrior):
            values |= {"a_par_khz": np.zeros(shape), "a_perp_khz": np.ones(shape)}  # type: ignore
        rank = np.broadcast_to(np.arange(shape[1], dtype=np.int32), shape)
        parts = self.prior.params.parts.items()
        params = {name: rng.uniform(0.01, 0.3, (replicas, *part.shape)) for name, part in parts}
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

    def axis(self, params: Params) -> tuple[Array, Array] | None:
        """The shift of the field and the delay at each point, if either is inferred."""
        if not any(name in params for name in AXIS):
            return None
        field_shift, delay = (self.data.per_point(self.nuisance.value(n, params)) for n in AXIS)
        return field_shift, delay

    def noise(self, params: Params) -> tuple[Array, Array]:
        return self.nuisance.value("noise", params), self.nuisance.value("dof", params)

    def losses(self, params: Params) -> tuple[Array, Array, Array]:
        """n·log(τ/λ), and the exponents of the envelope and of the background."""
        per_point, nuisance = self.data.per_point, self.nuisance
        age = self.data.log_tau - per_point(nuisance.unbounded("decay_us", params))
        age *= per_point(nuisance.value("stretch", params))
        strength = per_point(nuisance.value("bath_strength", params))
        return age, jnp.exp(jnp.minimum(age, 5.0)), strength * self.response.bath(self.axis(params))

    def _readout(self, params: Params) -> tuple[Array, Array]:
        per_point, (_, decay, background) = self.data.per_point, self.losses(params)
        offset = per_point(self.nuisance.value("offset", params))
        gain = per_point(self.nuisance.value("amplitude", params)) * jnp.exp(-decay - background)
        if self.nuisance.damp_whole:
            origin = per_point(self.nuisance.origin / self.nuisance.unit)
            offset = (offset + origin) * jnp.exp(-decay) - origin
        return gain, self.data.signal - offset

    def _row(self, point: Point, index: Int[Array, ""]) -> Int[Array, " point"]:
        item, held = point.slots.get(index), point.slots.holds(index)
        if (codes := self.response.site_codes) is not None:
            return codes[jnp.where(held, item["site"], codes.shape[0] - 1)]
        a_par, a_perp = self.spin.couplings(item)
        spin = a_par, jnp.where(held, a_perp, 0.0), self.spin.isotope(item)
        return encode(self.response.depth(*spin, self.axis(point.params)))

    def _known_row(self, params: Params, index: Int[Array, ""]) -> Int[Array, " point"]:
        assert self.known is not None
        a_par, a_perp = self.known.couplings(params)[index]
        isotope = self.known.isotope[index]
        return encode(self.response.depth(a_par, a_perp, isotope, self.axis(params)))

    def row(self, state: State, index: Int[Array, ""]) -> Int[Array, " point"]:
        """The code of one slot, exactly as it stands in the total."""
        rows = state.cache.rows
        return self._row(state.point, index) if rows is None else rows[index]

    def residual(self, cache: Cache) -> Float[Array, " point"]:
        return cache.height - cache.gain * decode(cache.total)

    def _log_likelihood(self, params: Params, cache: Cache) -> Float[Array, ""]:
        noise, dof = self.noise(params)
        total = self.data.log_likelihood(self.residual(cache), noise, dof)
        if self.noise_floor is not None:
            total -= 0.5 * jnp.sum(self.data.count * self.noise_floor.extra_square(noise))
        return self.weight * total

    def evaluate(self, point: Point) -> tuple[Float[Array, ""], Cache]:
        rows = jax.vmap(self._row, (None, 0))(point, jnp.arange(self.prior.capacity))
        total, known_rows = rows.sum(axis=0, dtype=jnp.int32), None
        if self.known is not None:
            indices = jnp.arange(self.known.isotope.size)
            known_rows = jax.vmap(self._known_row, (None, 0))(point.params, indices)
            total += known_rows.sum(axis=0, dtype=jnp.int32)
        cache = Cache(
            total,
            *self._readout(point.params),
            rows if self.response.site_codes is None else None,
            known_rows if KNOWN in point.params else None,
        )
        return self._log_likelihood(point.params, cache), cache

    def reevaluate(self, state: State, proposal: Proposal) -> tuple[Float[Array, ""], Patch]:
        """A proposal that changes one known spin names it in its `hint`."""
        point, cache = proposal.point, state.cache
        changed = point.params_changed_from(state.point)
        touched = () if point.slots is state.point.slots else proposal.touched
        one_known = proposal.hint is not None and touched == ()
        if touched is None or changed & set(AXIS) or (KNOWN in changed and not one_known):
            log_likelihood, cache = self.evaluate(point)
            return log_likelihood, Patch(cache)
        field, edits = "rows", [(i, self.row(state, i), self._row(point, i)) for i in touched]
        if KNOWN in changed:
            index, field = proposal.hint, "known_rows"
            edits = [(index, cache.known_rows[index], self._known_row(point.params, index))]
        for _, old, new in edits:
            cache = cache._replace(total=cache.total - old + new)
        if changed - {KNOWN}:
            gain, height = self._readout(point.params)
            cache = cache._replace(gain=gain, height=height)
        return self._log_likelihood(point.params, cache), Patch(cache, field, tuple(edits))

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
        return {"rms_residual": self.nuisance.unit * jnp.sqrt(square)}
