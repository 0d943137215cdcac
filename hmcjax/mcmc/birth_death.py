"""Reversible jump by births from the prior and deaths at random."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from hmcjax.errors import InputError
from hmcjax.mcmc.move import Context, Move
from hmcjax.mcmc.prior import ItemPrior
from hmcjax.mcmc.run import require_whole
from hmcjax.mcmc.slots import Item
from hmcjax.mcmc.state import Proposal, State, select
from hmcjax.mcmc.target import Target


class BirthDeath(Move):
    """Add an item drawn from its prior ρ, or remove one of the k, each with probability ½.

    A birth from k to k + 1 has the Hastings term 1 / ((k + 1) ρ(item)), and a death its inverse.
    A death at k = 0 and a birth at capacity are rejected, which keeps the halves equal there.

    Args:
        tries: Candidates for each birth. They are scored at once, and one is chosen in proportion
            to its posterior density (multiple-try Metropolis). That pays for a `Sum` or a
            `Product`, where a candidate costs one term.
    """

    tries: int = eqx.field(static=True, default=1)

    def __check_init__(self) -> None:
        require_whole("tries", self.tries, 1)

    def uniforms(self, target: Target) -> int:
        return 2 + self.tries * self._source_uniforms(target) + (self.tries > 1)

    def _source_uniforms(self, target: Target) -> int:
        return target.prior.item.uniforms

    def _source(self, context: Context, target: Target) -> ItemPrior:
        """The distribution that births are drawn from."""
        return target.prior.item

    def _can_be_born(self, target: Target, item: Item) -> Bool[Array, ""]:
        """Whether `_source` gives the true density of drawing this item. If not, it cannot die."""
        return jnp.asarray(True)

    def _measurement(self, source: ItemPrior, item: Item) -> Array | None:
        return None

    def check(self, target: Target) -> None:
        if not target.prior.item.uniforms:
            raise InputError("BirthDeath needs a model with slots. Leave it out of the schedule.")

    def propose(self, context: Context, state: State, target: Target) -> Proposal:
        slots, source = state.point.slots, self._source(context, target)
        birth = context.uniform[0] < 0.5
        index = jnp.where(birth, slots.vacancy(), slots.pick(context.uniform[1]))
        if self.tries == 1:
            item = select(birth, source.draw(context.uniform[2:]), slots.get(index))
        else:
            item, log_advantage = self._chosen(context, state, target, birth, index)
        larger_count = slots.count + birth
        log_death_ratio = jnp.log(larger_count) + source.log_prob(item)
        if self.tries > 1:
            log_death_ratio += log_advantage
        log_ratio = jnp.where(birth, -log_death_ratio, log_death_ratio)
        possible = (larger_count > 0) & (larger_count <= slots.capacity)
        possible &= self._can_be_born(target, item)
        point = state.point.with_slots(slots.update(index, item).occupy(index, birth))
        log_ratio = jnp.where(possible, log_ratio, -jnp.inf)
        return Proposal(point, log_ratio, (index,), measurement=self._measurement(source, item))

    def _chosen(
        self, context: Context, state: State, target: Target, birth: Array, index: Array
    ) -> tuple[Item, Array]:
        """The item, and the log of its weight over the candidates' mean.

        In a death, the item that is removed stands in for the first candidate.
        """
        slots, prior, source = state.point.slots, target.prior, self._source(context, target)

        def candidate(uniform: Array, fresh: Array) -> tuple[Item, Array]:
            item = select(fresh, source.draw(uniform), slots.get(index))
            point = state.point.with_slots(slots.update(index, item).occupy(index))
            log_likelihood = target.reevaluate(state, Proposal(point, touched=(index,)))[0]
            log_weight = jnp.where(context.beta > 0, context.beta * log_likelihood, 0.0)
            log_weight += prior.log_joint(point) + prior.item.log_prob(item) - source.log_prob(item)
            usable = (log_weight < jnp.inf) & self._can_be_born(target, item)
            return item, jnp.where(usable, log_weight, -jnp.inf)

        order = jnp.arange(self.tries)
        uniform = context.uniform[3:].reshape(self.tries, -1)
        items, log_weights = jax.vmap(candidate)(uniform, birth | (order > 0))
        log_weights -= log_weights.max()
        totals = jnp.cumsum(jnp.exp(log_weights))
        choice = jnp.where(birth, jnp.sum(totals < context.uniform[2] * totals[-1]), 0)
        item = jax.tree.map(lambda values: values[choice], items)
        return item, log_weights[choice] - jnp.log(totals[-1] / self.tries)
