"""Reversible jump through a user's transformation (Green, Biometrika 82, 711, 1995).

Going up, n items and auxiliary values u ~ q become n + 1 items. The n parents are picked in order
from k items, and for the way down the n + 1 children in order from k + 1. For births (n = 0) and
splits (n = 1) alike, that leaves the Hastings term

    |Jacobian| / ((k + 1) q(u)),

and its inverse going down. Discrete values must map one to one, and have no Jacobian.
"""

import abc
from collections.abc import Callable, Mapping
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from hmcjax.errors import InputError
from hmcjax.mcmc.distributions import Distribution
from hmcjax.mcmc.move import Context, Move
from hmcjax.mcmc.prior import Independent, ItemPrior, Prior
from hmcjax.mcmc.scipy_priors import as_distributions
from hmcjax.mcmc.slots import Item
from hmcjax.mcmc.starts import scattered_points
from hmcjax.mcmc.state import Point, Proposal, State, select
from hmcjax.mcmc.target import Target

Items = tuple[Item, ...]
TRIALS = 64
ROUND_TRIP_TOLERANCE = 1e-3  # of a value's spread under its prior


def _auxiliary_prior(priors: Mapping[str, Distribution]) -> Independent:
    parts = as_distributions(priors) if isinstance(priors, Mapping) else None
    if parts is None or not all(prior.proper for prior in parts.values()):
        raise InputError(
            f"auxiliary must map names to proper distributions such as Normal(0, 1): got {priors}."
        )
    return Independent(parts)


def _agree(prior: ItemPrior, first: Item, second: Item) -> Bool[Array, ""]:
    low, high = (prior.draw(jnp.full(prior.uniforms, share)) for share in (0.25, 0.75))
    same = jnp.asarray(True)
    for name, value in first.items():
        if eqx.is_inexact_array(value):
            slack = ROUND_TRIP_TOLERANCE * jnp.abs(high[name] - low[name])
            rounding = 100 * jnp.finfo(value.dtype).eps
            same &= jnp.isclose(value, second[name], rounding, slack).all()
        else:
            same &= (value == second[name]).all()
    return same


def _conformed(what: str, values: object, example: object) -> tuple:
    """What a user's function returned, with the names, shapes and types that `example` has."""
    got, wanted = (jax.tree.map(jnp.shape, tree) for tree in (values, example))
    if got != wanted:
        raise InputError(f"{what} returns the names and shapes {got}, but must return {wanted}.")
    return jax.tree.map(lambda value, like: jnp.asarray(value, like.dtype), values, example)


class _Jump(Move):
    """Up or down with probability ½ each. Where one is impossible it is rejected."""

    auxiliary: Independent
    log_jacobian: Callable[..., Array] | None
    parents: ClassVar[int]

    @abc.abstractmethod
    def _arguments(self, parents: Items, auxiliary: Item, rest: Point) -> tuple:
        """What the user's transformation and its Jacobian are called with."""

    @abc.abstractmethod
    def _up(self, parents: Items, auxiliary: Item, rest: Point) -> Items: ...

    @abc.abstractmethod
    def _down(self, children: Items, rest: Point) -> tuple[Items, Item]: ...

    def uniforms(self, target: Target) -> int:
        return 2 + self.parents + self.auxiliary.uniforms

    def _children(self, parents: Items, auxiliary: Item, rest: Point) -> Items:
        example = (rest.slots.get(jnp.asarray(0)),) * (self.parents + 1)
        return _conformed(f"{self.name}'s way up", self._up(parents, auxiliary, rest), example)

    def _origin(self, children: Items, drawn: Item, rest: Point) -> tuple[Items, Item]:
        example = (children[: self.parents], drawn)
        return _conformed(f"{self.name}'s way down", self._down(children, rest), example)

    def _log_jacobian(self, parents: Items, auxiliary: Item, rest: Point) -> Float[Array, ""]:
        if self.log_jacobian is not None:
            return jnp.sum(self.log_jacobian(*self._arguments(parents, auxiliary, rest)))
        continuous, discrete = eqx.partition((parents, auxiliary), eqx.is_inexact_array)
        flat, unflatten = ravel_pytree(continuous)
        if flat.size == 0:
            return jnp.zeros(())

        def transform(flat: Array) -> Array:
            items, values = eqx.combine(unflatten(flat), discrete)
            children = self._children(items, values, rest)
            return ravel_pytree(eqx.filter(children, eqx.is_inexact_array))[0]

        # Gram–Schmidt in plain array operations, which fuse and lower on every platform.
        rows, total = list(jax.jacfwd(transform)(flat)), jnp.zeros(())
        while rows:
            row = rows.pop()
            length = jnp.linalg.norm(row)
            rows = [other - jnp.sum(other * row / length) * row / length for other in rows]
            total += jnp.log(length)
        return total

    def propose(self, context: Context, state: State, target: Target) -> Proposal:
        slots, up = state.point.slots, context.uniform[0] < 0.5
        picks, drawn = jnp.split(context.uniform[1:], [self.parents + 1])
        others, places = slots, []
        for uniform in picks[:-1]:
            places.append(others.pick(uniform))
            others = others.occupy(places[-1], False)
        last = jnp.where(up, slots.vacancy(), others.pick(picks[-1]))
        rest = state.point.with_slots(others.occupy(last, False))
        old = tuple(slots.get(index) for index in (*places, last))

        fresh = self.auxiliary.draw(drawn)
        parents, auxiliary = select(up, (old[:-1], fresh), self._origin(old, fresh, rest))
        children = self._children(parents, auxiliary, rest)
        larger_count = slots.count + up
        log_up = self._log_jacobian(parents, auxiliary, rest)
        log_up -= jnp.log(larger_count) + self.auxiliary.log_prob(auxiliary)

        # Items that the way up cannot produce have no way down.
        pairs = zip(old, children, strict=True)
        undoable = jnp.stack([_agree(target.prior.item, *pair) for pair in pairs]).all()
        possible = (larger_count > self.parents) & (larger_count <= slots.capacity)
        possible &= (up | undoable) & jnp.isfinite(log_up)

        new = select(up, children, (*parents, old[-1]))
        for index, item in zip((*places, last), new, strict=True):
            slots = slots.update(index, item)
        log_ratio = jnp.where(possible, jnp.where(up, log_up, -log_up), -jnp.inf)
        return Proposal(state.point.with_slots(slots.occupy(last, up)), log_ratio, (*places, last))

    def check(self, target: Target) -> None:
        prior, rng = target.prior, np.random.default_rng(0)
        if not prior.item.uniforms or prior.capacity <= self.parents:
            raise InputError(f"{self.name} needs slots, with a capacity above {self.parents}.")
        uniform = rng.uniform(0.05, 0.95, (TRIALS, self.auxiliary.uniforms))
        allowed, undone = _try_out(self, prior, scattered_points(prior, rng, TRIALS), uniform)
        # A few may fail by rounding, where the transformation is nearly singular.
        if np.sum(np.asarray(allowed) & ~np.asarray(undone)) > 0.1 * np.sum(np.asarray(allowed)):
            raise InputError(
                f"{self.name}'s way down does not undo its way up. The second function must give "
                "back what the first was called with, auxiliary values included."
            )


@eqx.filter_jit
def _try_out(jump: _Jump, prior: Prior, points: Point, uniform: np.ndarray) -> tuple[Array, Array]:
    """Whether the prior allows each trial's new items, and whether the inverse leads back."""

    def continuous_size(tree: object) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf))

    def trial(point: Point, uniform: Array) -> tuple[Array, Array]:
        parents = (point.slots.get(jnp.asarray(0)),) * jump.parents
        auxiliary = jump.auxiliary.draw(uniform)
        children = jump._children(parents, auxiliary, point)
        before, after = continuous_size((parents, auxiliary)), continuous_size(children)
        if before != after:
            raise InputError(
                f"{jump.name} turns {before} continuous values into {after}. Give it as many "
                "continuous auxiliary values as one item has."
            )
        parents_again, auxiliary_again = jump._origin(children, auxiliary, point)
        undone = _agree(jump.auxiliary, auxiliary, auxiliary_again)
        for pair in zip(parents, parents_again, strict=True):
            undone &= _agree(prior.item, *pair)
        return jnp.stack([prior.item.log_prob(c) for c in children]).sum() > -jnp.inf, undone

    return jax.vmap(trial)(points, jnp.asarray(uniform))


class Birth(_Jump):
    """Births through a transformation of `auxiliary` draws, and the deaths that undo them.

    `create(auxiliary, rest)` returns an item, and `inverse(item, rest)` the auxiliary values that
    give it. All are dicts by name, and `rest` is the point without the item. `log_jacobian` takes
    the arguments of `create` and returns log |∂item / ∂auxiliary|; by default autodiff finds it.
    """

    create: Callable[[Item, Point], Item]
    inverse: Callable[[Item, Point], Item]
    parents: ClassVar[int] = 0

    def __init__(
        self,
        create: Callable[[Item, Point], Item],
        inverse: Callable[[Item, Point], Item],
        auxiliary: Mapping[str, Distribution],
        log_jacobian: Callable[[Item, Point], Array] | None = None,
    ) -> None:
        self.create, self.inverse = create, inverse
        self.auxiliary, self.log_jacobian = _auxiliary_prior(auxiliary), log_jacobian

    def _arguments(self, parents: Items, auxiliary: Item, rest: Point) -> tuple:
        return auxiliary, rest

    def _up(self, parents: Items, auxiliary: Item, rest: Point) -> Items:
        return (self.create(auxiliary, rest),)

    def _down(self, children: Items, rest: Point) -> tuple[Items, Item]:
        return (), self.inverse(children[0], rest)


class SplitMerge(_Jump):
    """Splits one item into two with the help of `auxiliary` draws, or merges two into one.

    `split(item, auxiliary)` returns `(first, second)`, and `merge(first, second)` returns
    `(item, auxiliary)`. All are dicts by name. `log_jacobian` takes the arguments of `split` and
    returns log |∂(first, second) / ∂(item, auxiliary)|; by default autodiff finds it.
    """

    split: Callable[[Item, Item], tuple[Item, Item]]
    merge: Callable[[Item, Item], tuple[Item, Item]]
    parents: ClassVar[int] = 1

    def __init__(
        self,
        split: Callable[[Item, Item], tuple[Item, Item]],
        merge: Callable[[Item, Item], tuple[Item, Item]],
        auxiliary: Mapping[str, Distribution],
        log_jacobian: Callable[[Item, Item], Array] | None = None,
    ) -> None:
        self.split, self.merge = split, merge
        self.auxiliary, self.log_jacobian = _auxiliary_prior(auxiliary), log_jacobian

    def _arguments(self, parents: Items, auxiliary: Item, rest: Point) -> tuple:
        return parents[0], auxiliary

    def _up(self, parents: Items, auxiliary: Item, rest: Point) -> Items:
        return tuple(self.split(parents[0], auxiliary))

    def _down(self, children: Items, rest: Point) -> tuple[Items, Item]:
        item, auxiliary = self.merge(*children)
        return (item,), auxiliary
