"""What a wide step proposes: many independent changes of one or two spins each."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from hmcjax.mcmc.engine import Context, Item, Point, Slots
from hmcjax.model.spin_model import SpinModel


class Changes(NamedTuple):
    """In each lane the spin in `slot` may go, and a new one may come.

    What a change proposes must not depend on any spin that another may touch. `log_ratio` has its
    Hastings term and Jacobian, and the prior of its lines. That of its couplings is added where
    `weighed` is set, and that of the number of spins once the earlier changes are known.
    """

    slot: Int[Array, " lane"]
    goes: Bool[Array, " lane"]
    items: Item
    comes: Bool[Array, " lane"]
    log_ratio: Float[Array, " lane"]
    weighed: Bool[Array, " lane"]
    counted: Bool[Array, " lane"]  # towards the acceptance rate


class Proposer(eqx.Module):
    """A kind of change."""

    # If so, each lane of the first half makes one change with its partner in the second.
    paired = False

    @abc.abstractmethod
    def uniforms(self, target: SpinModel, lanes: int) -> int: ...

    @abc.abstractmethod
    def changes(self, context: Context, point: Point, target: SpinModel, lanes: int) -> Changes: ...

    def log_count_weights(self, target: SpinModel) -> Float[Array, " count"]:
        """The factor in the target for each number of spins."""
        return jnp.asarray(target.prior.log_set_weight)


def smallest(keys: Float[Array, " slot"], count: int) -> tuple[Array, Int[Array, " count"]]:
    """That many keys in rising order, and their slots. Past the last slot, keys are infinite."""
    spare = jnp.full(max(count - keys.size, 0), -jnp.inf)
    negated, index = jax.lax.top_k(jnp.append(-keys, spare), count)
    return -negated, jnp.minimum(index, keys.size - 1)


def exchanged(
    slots: Slots, index: Array, goes: Array, items: Item, comes: Array
) -> tuple[Slots, Int[Array, " slot"]]:
    """Without the spins that go and with those that come, and the lane from which each slot was
    filled: −1 if from none."""
    number = jnp.arange(slots.capacity, dtype=jnp.int32)
    free = ~slots.mask | (goes[:, None] & (index[:, None] == number)).any(axis=0)
    free_before, turn = _before(free), _before(comes)
    takes = free[:, None] & comes & (free_before[:, None] == turn)
    source = jnp.max(jnp.where(takes, jnp.arange(comes.size, dtype=jnp.int32), -1), axis=1)
    taken, arrivals = source >= 0, turn[-1] + comes[-1]
    values = {
        name: jnp.where(taken, _at_lanes(items[name], source), old)
        for name, old in slots.values.items()
    }
    count = slots.capacity - free_before[-1] - free[-1] + arrivals
    empty_before = jnp.maximum(free_before - arrivals, 0)
    rank = jnp.where(~free | taken, number - empty_before, count + empty_before)
    return Slots(values, rank, count), source


def _before(flags: Bool[Array, " entry"]) -> Int[Array, " entry"]:
    """How many are set before each. A masked sum is one operation, where cumsum is several."""
    return jnp.sum(flags & jnp.tri(flags.size, k=-1, dtype=bool), axis=1, dtype=jnp.int32)


def _at_lanes(values: Array, source: Int[Array, " slot"]) -> Array:
    return values.at[jnp.maximum(source, 0)].get(mode="promise_in_bounds")


def with_rows(rows: Array, slots: Slots, source: Int[Array, " slot"], new_rows: Array) -> Array:
    """The slots' rows after `exchanged`. A scatter would become a loop on a CPU."""
    kept = jnp.where(slots.mask[:, None], rows, 1.0)
    return jnp.where(source[:, None] >= 0, _at_lanes(new_rows, source), kept)
