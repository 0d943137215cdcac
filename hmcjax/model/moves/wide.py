"""Steps that change many spins at once.

All the new spins' rows are made in one wide operation. Each change is then accepted or rejected on
the exact likelihood, with the earlier ones in place. So each is a Metropolis–Hastings step of its
own, and one poor proposal does not spoil the others.
"""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from hmcjax.mcmc.engine import Context, Move, Outcome, Point, State, select
from hmcjax.model.moves.acceptance import (
    ACCEPTED,
    BROKEN,
    Offers,
    Standing,
    Verdict,
    in_turn,
    together,
)
from hmcjax.model.moves.changes import Changes, Proposer, exchanged, with_rows
from hmcjax.model.spin_model import SpinModel


def _joined(values: Array, paired: Bool[Array, ""]) -> Array:
    """If lanes are paired, each with its partner added."""
    return values + jnp.where(paired, jnp.roll(values, values.size // 2), 0)


def _offers(
    target: SpinModel, paired: Array, state: State, changes: Changes, uniform: Array
) -> tuple[Offers, Float[Array, "lane point"]]:
    """And the rows of the spins that would come."""
    point = state.point
    old = point.slots.get(changes.slot)
    both = jax.tree.map(lambda *ends: jnp.concatenate(ends), changes.items, old)
    log_new, log_old = jax.vmap(target.spin.log_marginal)(both).reshape(2, -1)
    log_ratio = changes.log_ratio + jnp.where(changes.weighed & changes.comes, log_new, 0)
    log_ratio -= jnp.where(changes.weighed & changes.goes, log_old, 0)
    log_ratio = jnp.where(log_ratio < jnp.inf, log_ratio, -jnp.inf)

    rows = jax.vmap(target.row_of, (0, 0, None))(changes.items, changes.comes, point.params)
    old_rows = state.cache.rows.at[changes.slot].get(mode="promise_in_bounds")
    ratios = rows / jnp.where(changes.goes[:, None], old_rows, 1.0)
    growth = _joined(changes.comes.astype(jnp.int32) - changes.goes, paired)
    return Offers(ratios, growth, _joined(log_ratio, paired) - jnp.log(uniform)), rows


def _applied(
    paired: Array, state: State, changes: Changes, rows: Array, verdict: Verdict
) -> tuple[State, Array]:
    """The new state, and each lane's flags in the order of `Outcome`."""
    (total, fates), point = verdict, state.point
    accepted = _joined(fates, paired) == ACCEPTED
    goes, comes = accepted & changes.goes, accepted & changes.comes
    slots, source = exchanged(point.slots, changes.slot, goes, changes.items, comes)
    rows = with_rows(state.cache.rows, slots, source, rows)
    cache = state.cache._replace(total=total, rows=rows)
    flags = jnp.stack([changes.counted, accepted & changes.counted, fates == BROKEN])
    return State(point.with_slots(slots), state.log_likelihood, cache, state.correction), flags


class SpinMoves(Move):
    """One step for each entry of `turns`, which indexes `proposers`.

    All kinds share the code that follows their proposals, which so is compiled once. The loops and
    the choice of kind stand outside the map over replicas, where JAX traces them once too.
    """

    proposers: tuple[Proposer, ...]
    turns: Int[Array, " step"]
    lanes: int = eqx.field(static=True, default=32)  # an even number
    together: bool = eqx.field(static=True, default=False)  # see `acceptance`

    @property
    def target_rate(self) -> float:
        return 0.4

    def uniforms(self, target: SpinModel) -> int:
        own = max(proposer.uniforms(target, self.lanes) for proposer in self.proposers)
        return self.turns.size * (1 + self.lanes + own)

    def propose(self, contexts: Context, points: Point, target: SpinModel) -> tuple[Changes, Array]:  # type: ignore[override]
        """Each replica's changes of the kind `contexts.shared`, and the weights of the count."""

        def of_kind(proposer: Proposer) -> tuple[Changes, Array]:
            def one(context: Context, point: Point) -> Changes:
                return proposer.changes(context, point, target, self.lanes)

            uniform = contexts.uniform[:, : proposer.uniforms(target, self.lanes)]
            changes = jax.vmap(one)(contexts._replace(uniform=uniform, shared=None), points)
            values = points.slots.values
            items = {name: changes.items[name].astype(old.dtype) for name, old in values.items()}
            changes = changes._replace(slot=changes.slot.astype(jnp.int32), items=items)
            return changes, jnp.pad(proposer.log_count_weights(target), 1, constant_values=-jnp.inf)

        return jax.lax.switch(contexts.shared, [partial(of_kind, kind) for kind in self.proposers])

    def _verdict(
        self,
        target: SpinModel,
        log_count: Array,
        paired: Array,
        state: State,
        offers: Offers,
        beta: Array,
        backwards: Array,
    ) -> Verdict:
        params, cache = state.point.params, state.cache
        misfit = target.data.misfit(*target.noise(params), target.correlation(params))

        def fit(total: Array) -> Array:
            return -target.weight * misfit(cache.above_offset - cache.gain * total)

        def ordered(values: Array) -> Array:
            # A correction needs a reversible step, so then the lanes go in a random direction.
            return select(backwards, values[::-1], values) if target.has_correction else values

        judge = together if self.together else in_turn
        start = Standing(cache.total, state.point.slots.count, beta)
        total, fates = judge(fit, start, jax.tree.map(ordered, offers), log_count, paired)
        return total, ordered(fates)

    def transitions(
        self, contexts: Context, uniform: Array, states: State, target: SpinModel
    ) -> tuple[State, Outcome]:
        pool = contexts.uniform.reshape(len(uniform), self.turns.size, -1)

        def one_step(number: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            (states, counts), kind = carry, jnp.asarray(self.turns)[number]
            direction, uniform, rest = jnp.split(pool[:, number], [1, 1 + self.lanes], axis=1)
            own = contexts._replace(uniform=rest, shared=kind)
            changes, log_count = self.propose(own, states.point, target)
            paired = jnp.array([proposer.paired for proposer in self.proposers])[kind]
            offers, rows = jax.vmap(partial(_offers, target, paired))(states, changes, uniform)
            judge = jax.vmap(partial(self._verdict, target, log_count, paired))
            verdicts = judge(states, offers, contexts.beta, direction[:, 0] < 0.5)
            states, flags = jax.vmap(partial(_applied, paired))(states, changes, rows, verdicts)
            return states, counts + flags

        def refreshed(state: State) -> State:
            # The total and the likelihood come from the rows again, so that no rounding builds up.
            point, cache = state.point, state.cache
            cache = cache._replace(total=target.total(cache.rows, cache.known_rows))
            return State(point, target.log_likelihood(point.params, cache), cache, state.correction)

        none_yet = jnp.zeros((len(uniform), len(Outcome._fields), self.lanes), jnp.int32)
        states, counts = jax.lax.fori_loop(0, self.turns.size, one_step, (states, none_yet))
        return jax.vmap(refreshed)(states), Outcome(*counts.sum(axis=2, dtype=jnp.int32).T)
