"""Reversible jump by births from the prior and deaths at random."""

import jax.numpy as jnp
from jaxtyping import Array

from hmcjax.errors import InputError
from hmcjax.mcmc.move import Context, Move
from hmcjax.mcmc.prior import ItemPrior
from hmcjax.mcmc.slots import Item
from hmcjax.mcmc.state import Proposal, State, select
from hmcjax.mcmc.target import Target


class BirthDeath(Move):
    """Add an item drawn from its prior ρ, or remove one of the k, each with probability ½.

    A birth from k to k + 1 has the Hastings term 1 / ((k + 1) ρ(item)), and a death its inverse.
    A death at k = 0 and a birth at capacity are rejected, which keeps the halves equal there.
    """

    def uniforms(self, target: Target) -> int:
        return 2 + self._source_uniforms(target)

    def _source_uniforms(self, target: Target) -> int:
        return target.prior.item.uniforms

    def _source(self, context: Context, target: Target) -> ItemPrior:
        """The distribution that births are drawn from."""
        return target.prior.item

    def _measurement(self, source: ItemPrior, item: Item) -> Array | None:
        return None

    def check(self, target: Target) -> None:
        if not target.prior.item.uniforms:
            raise InputError("BirthDeath needs a model with slots. Leave it out of the schedule.")

    def propose(self, context: Context, state: State, target: Target) -> Proposal:
        slots, source = state.point.slots, self._source(context, target)
        birth = context.uniform[0] < 0.5
        index = jnp.where(birth, slots.vacancy(), slots.pick(context.uniform[1]))
        item = select(birth, source.draw(context.uniform[2:]), slots.get(index))
        larger_count = slots.count + birth
        log_death_ratio = jnp.log(larger_count) + source.log_prob(item)
        log_ratio = jnp.where(birth, -log_death_ratio, log_death_ratio)
        possible = (larger_count > 0) & (larger_count <= slots.capacity)
        point = state.point.with_slots(slots.update(index, item).occupy(index, birth))
        log_ratio = jnp.where(possible, log_ratio, -jnp.inf)
        return Proposal(point, log_ratio, (index,), measurement=self._measurement(source, item))
