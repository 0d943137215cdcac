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
) -> tuple[Slots, Int[Array, " lane"]]:
    """Without the spins that go and with those that come, and where those went: past the last
    slot for one that does not come."""
    number = jnp.arange(slots.capacity, dtype=jnp.int32)
    free = ~slots.mask | (goes[:, None] & (index[:, None] == number)).any(axis=0)
    # A triangular product is one operation, where a cumulative sum is several.
    free_before = (jnp.tri(free.size, k=-1) @ (1.0 * free)).astype(jnp.int32)
    turn = (jnp.tri(comes.size, k=-1) @ (1.0 * comes)).astype(jnp.int32)
    takes = comes[:, None] & free & (turn[:, None] == free_before)
    place = jnp.min(jnp.where(takes, number, slots.capacity), axis=1)
    taken, source = (
        takes.any(axis=0),
        jnp.max(jnp.where(takes.T, jnp.arange(comes.size), 0), axis=1),
    )
    values = {
        name: jnp.where(taken, items[name][source], old) for name, old in slots.values.items()
    }
    arrivals = comes.sum(dtype=jnp.int32)
    held, count = (
        ~free | taken,
        slots.capacity - free.sum(dtype=jnp.int32) + arrivals,
    )
    empty_before = jnp.maximum(free_before - arrivals, 0)
    return Slots(values, jnp.where(held, number - empty_before, count + empty_before), count), place
