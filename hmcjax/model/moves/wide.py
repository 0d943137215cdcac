"""Steps that change many spins at once.

All the new spins' rows are made in one wide operation. Each change is then accepted or rejected in
turn, on the exact likelihood with the earlier ones in place. So each is a Metropolis–Hastings
step of its own, and one poor proposal does not spoil the others.
"""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from hmcjax.mcmc.engine import Context, Move, Outcome, Point, State, accepts, select
from hmcjax.model.moves.changes import Changes, Proposer, exchanged
from hmcjax.model.spin_model import SpinModel

_ACCEPTED, _BROKEN = 1, 2


def _at(values: Array, index: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)


def _joined(values: Array, paired: Bool[Array, ""]) -> Array:
    """If lanes are paired, with each of the second half added to its partner."""
    first, second = jnp.split(values, 2)
    return jnp.concatenate([jnp.where(paired, first + second, first), second])


class SpinMoves(Move):
    """One step for each entry of `turns`, which indexes `proposers`.

    All kinds share the code that follows their proposals, which so is compiled once.
    """

    proposers: tuple[Proposer, ...]
    turns: Int[Array, " step"]
    lanes: int = eqx.field(static=True, default=32)  # an even number

    @property
    def target_rate(self) -> float:
        return 0.3

    def uniforms(self, target: SpinModel) -> int:
        own = max(proposer.uniforms(target, self.lanes) for proposer in self.proposers)
        return self.turns.size * (1 + self.lanes + own)

    def propose(self, context: Context, point: Point, target: SpinModel) -> tuple[Changes, Array]:  # type: ignore[override]
        """The changes of the kind `context.shared`, and their weights for the number of spins."""

        def of_kind(proposer: Proposer, uniform: Array, point: Point) -> tuple[Changes, Array]:
            own = context._replace(uniform=uniform[: proposer.uniforms(target, self.lanes)])
            changes = proposer.changes(own, point, target, self.lanes)
            items = {n: changes.items[n].astype(old.dtype) for n, old in point.slots.values.items()}
            changes = changes._replace(slot=changes.slot.astype(jnp.int32), items=items)
            return changes, proposer.log_count_weights(target)

        kinds = [partial(of_kind, proposer) for proposer in self.proposers]
        changes, log_count = jax.lax.switch(context.shared, kinds, context.uniform, point)
        old = point.slots.get(changes.slot)
        both = jax.tree.map(lambda *ends: jnp.stack(ends), changes.items, old)
        log_priors = jax.vmap(jax.vmap(target.spin.log_marginal))(both)
        log_priors = jnp.where(
            changes.weighed & jnp.stack([changes.comes, changes.goes]), log_priors, 0
        )
        log_ratio = changes.log_ratio + log_priors[0] - log_priors[1]
        return changes._replace(
            log_ratio=jnp.where(log_ratio < jnp.inf, log_ratio, -jnp.inf)
        ), log_count

    def _step(self, context: Context, state: State, target: SpinModel) -> tuple[State, Outcome]:
        point, cache = state.point, state.cache
        direction, uniform, rest = jnp.split(context.uniform, [1, 1 + self.lanes])
        changes, log_count = self.propose(context._replace(uniform=rest), point, target)
        paired = jnp.array([proposer.paired for proposer in self.proposers])[context.shared]
        rows = jax.vmap(target.row_of, (0, 0, None))(changes.items, changes.comes, point.params)
        old_rows = cache.rows.at[changes.slot].get(mode="promise_in_bounds")
        ratios = rows / jnp.where(changes.goes[:, None], old_rows, 1.0)

        growth = _joined(changes.comes.astype(float) - changes.goes, paired)
        margins = _joined(changes.log_ratio, paired) - jnp.log(uniform)
        log_count = jnp.pad(log_count, 1, constant_values=-jnp.inf)
        by_growth = [log_count[:-2] - log_count[1:-1], log_count[2:] - log_count[1:-1]]
        margins = margins[:, None] + jnp.select(
            [growth[:, None] < 0, growth[:, None] > 0], by_growth
        )
        misfit = target.data.misfit(*target.noise(point.params), target.correlation(point.params))
        turns, entry = jnp.where(paired, self.lanes // 2, self.lanes), jnp.arange(self.lanes + 2)

        def fit(total: Array) -> Array:
            return -target.weight * misfit(cache.above_offset - cache.gain * total)

        def in_turn(lane: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            # Each further array would cost a kernel in every turn, so one vector holds the lanes'
            # fates, then the fit, and then the number of spins.
            total, numbers = carry
            if target.has_correction:  # which needs a reversible step: one in a random direction
                lane = jnp.where(direction[0] < 0.5, turns - 1 - lane, lane)
            partner = jnp.where(paired, _at(ratios, lane + self.lanes // 2), 1.0)
            new_total = total * _at(ratios, lane) * partner
            new, old, count = fit(new_total), numbers[-2], numbers[-1]
            margin = _at(_at(margins, lane), count.astype(jnp.int32))
            accepted, broken = accepts(jnp.ones(()), margin, context.beta, old, new)
            changed = jnp.where(entry == self.lanes, new, count + _at(growth, lane))
            numbers = jnp.where(accepted & (entry >= self.lanes), changed, numbers)
            numbers = jnp.where(entry == lane, _ACCEPTED * accepted + _BROKEN * broken, numbers)
            return jnp.where(accepted, new_total, total), numbers

        first = jnp.append(
            0 * uniform, jnp.stack([fit(cache.total), point.slots.count.astype(float)])
        )
        total, last = jax.lax.fori_loop(0, turns, in_turn, (cache.total, first))
        fates = last[: self.lanes]
        accepted = select(paired, jnp.tile(fates[: self.lanes // 2], 2), fates) == _ACCEPTED

        goes, comes = accepted & changes.goes, accepted & changes.comes
        slots, place = exchanged(point.slots, changes.slot, goes, changes.items, comes)
        cache = cache._replace(total=total, rows=cache.rows.at[place].set(rows, mode="drop"))
        counts = jnp.stack([changes.counted, accepted & changes.counted, fates == _BROKEN])
        moved = State(point.with_slots(slots), state.log_likelihood, cache, state.correction)
        return moved, Outcome(*counts.sum(axis=1, dtype=jnp.int32))

    def transition(
        self, context: Context, uniform: Array, state: State, target: SpinModel
    ) -> tuple[State, Outcome]:
        def one_step(state: State, inputs: tuple[Array, Array]) -> tuple[State, Outcome]:
            return self._step(context._replace(uniform=inputs[0], shared=inputs[1]), state, target)

        inputs = context.uniform.reshape(self.turns.size, -1), self.turns
        state, outcomes = jax.lax.scan(one_step, state, inputs)
        # The total and the likelihood come from the rows again, so that no rounding builds up.
        point, cache = state.point, state.cache
        rows = jnp.where(point.slots.mask[:, None], cache.rows, 1.0)
        cache = cache._replace(total=target.total(rows, cache.known_rows))
        state = State(point, target.log_likelihood(point.params, cache), cache, state.correction)
        return state, Outcome(*(counts.sum(dtype=jnp.int32) for counts in outcomes))
