"""The prior over a point, from which every trans-dimensional ratio follows.

The count k has probabilities p(k). Given k, items are independent draws from a density ρ,
conditioned on sharing no exclusive index. As a density over unordered sets that is

    p(k) / e_k · ∏ ρ(item),

where e_k is the total ∏ ρ of all allowed sets of size k: 1/k! when nothing is exclusive.
"""

import abc
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from hmcjax.errors import InputError
from hmcjax.mcmc.distributions import Categorical, Distribution
from hmcjax.mcmc.slots import Item, Slots
from hmcjax.mcmc.state import Point


class ItemPrior(eqx.Module):
    """The joint density ρ of the values in one slot."""

    @property
    @abc.abstractmethod
    def parts(self) -> dict[str, Distribution]:
        """Those values that have a distribution of their own, by name."""

    @property
    @abc.abstractmethod
    def uniforms(self) -> int:
        """How many uniform numbers `draw` takes."""

    @abc.abstractmethod
    def draw(self, uniform: Float[Array, " uniform"]) -> Item: ...

    @abc.abstractmethod
    def log_prob(self, item: Item) -> Float[Array, ""]: ...

    @property
    def exclusive(self) -> dict[str, Categorical]:
        return {n: d for n, d in self.parts.items() if isinstance(d, Categorical) and d.exclusive}


class Independent(ItemPrior):
    """Named values that are independent of each other."""

    distributions: dict[str, Distribution]

    @property
    def parts(self) -> dict[str, Distribution]:
        return self.distributions

    @property
    def uniforms(self) -> int:
        return sum(math.prod(part.shape) for part in self.parts.values())

    def draw(self, uniform: Float[Array, " uniform"]) -> Item:
        item, used = {}, 0
        for name, part in sorted(self.parts.items()):
            size = math.prod(part.shape)
            item[name] = part.quantile(uniform[used : used + size].reshape(part.shape))
            used += size
        return item

    def log_prob(self, item: Item) -> Float[Array, ""]:
        terms = (self.parts[name].log_prob(value).sum() for name, value in item.items())
        return sum(terms, jnp.zeros(()))


def log_set_totals(weights: ArrayLike, capacity: int) -> np.ndarray:
    """log e_k for k up to `capacity`: the sum over k distinct indices of their weights' product."""
    totals = np.full(capacity + 1, -np.inf)
    totals[0] = 0.0
    for weight, size in zip(*np.unique(weights, return_counts=True), strict=True):
        # Multiply the generating polynomial by (1 + weight·x)^size.
        before, log_term = totals.copy(), 0.0
        for taken in range(1, min(size, capacity) + 1):
            log_term += math.log(weight * (size - taken + 1) / taken)
            totals[taken:] = np.logaddexp(totals[taken:], before[:-taken] + log_term)
    return totals


class Prior(eqx.Module):
    """The prior of a `Target`.

    Args:
        count: In proportion to p(k), so its length is the capacity plus one.
        item: The density of the values in one slot.
        params: The prior of each parameter of fixed dimension.
        kinds: For each further kind of item, a prior that has no `params`.
        joint: A function of the point, which is added to the log density.
    """

    log_set_weight: Float[Array, " count"]  # log p(k) / e_k
    count_probability: Float[Array, " count"]
    item: ItemPrior
    params: Independent
    kinds: dict[str, "Prior"]
    joint: Callable[[Point], Array] | None

    def __init__(
        self,
        count: ArrayLike,
        item: ItemPrior,
        params: dict[str, Distribution],
        kinds: dict[str, "Prior"] | None = None,
        joint: Callable[[Point], Array] | None = None,
    ) -> None:
        self.kinds, self.joint = dict(kinds or {}), joint
        weights = np.asarray(count, float)
        if (
            weights.ndim != 1
            or weights.size < 2
            or not (np.isfinite(weights) & (weights >= 0)).all()
        ):
            raise InputError(
                "The prior on the count needs a finite weight, zero or more, for each k from 0 "
                f"to a capacity of at least 1, but got {weights}."
            )
        if len(item.exclusive) > 1:
            raise InputError(
                f"Only one slot parameter can be exclusive, but {sorted(item.exclusive)} are. "
                "Merge them into one index."
            )
        log_totals = -np.array([math.lgamma(k + 1) for k in range(weights.size)])
        for index in item.exclusive.values():
            shares = np.full(index.size, 1 / index.size) if index.weights is None else index.weights
            log_totals = log_set_totals(shares, weights.size - 1)
        weights = np.where(np.isfinite(log_totals), weights, 0.0)
        if not weights.any():
            raise InputError("The prior on the count gives no possible k any weight.")
        probability = weights / weights.sum()
        with np.errstate(divide="ignore", invalid="ignore"):
            log_set_weight = np.where(weights > 0, np.log(probability) - log_totals, -np.inf)
        self.log_set_weight, self.count_probability = log_set_weight, probability  # type: ignore
        self.item, self.params = item, Independent(params)

    @property
    def capacity(self) -> int:
        return self.log_set_weight.shape[-1] - 1

    @property
    def by_kind(self) -> dict[str, "Prior"]:
        """The prior of each kind of item that there is. The kind "" is `point.slots`."""
        return ({"": self} if self.item.uniforms else {}) | dict(sorted(self.kinds.items()))

    def log_joint(self, point: Point) -> Float[Array, ""]:
        """The `joint` term, or 0. NaN and +inf count as −inf."""
        total = jnp.zeros(()) if self.joint is None else jnp.sum(self.joint(point), dtype=float)
        return jnp.where(total < jnp.inf, total, -jnp.inf)

    def _slot_term(self, slots: Slots, index: Int[Array, ""], check: bool) -> Float[Array, ""]:
        item = slots.get(index)
        term = self.item.log_prob(item)
        for name in self.item.exclusive if check else ():
            shared = jnp.sum(slots.mask & (slots[name] == item[name]), dtype=jnp.int32) > 1
            term = jnp.where(shared, -jnp.inf, term)
        return jnp.where(slots.holds(index), term, 0.0)

    def _log_prob_of_set(self, slots: Slots) -> Float[Array, ""]:
        terms = jax.vmap(lambda i: self._slot_term(slots, i, True))(jnp.arange(slots.capacity))
        return jnp.asarray(self.log_set_weight)[slots.count] + terms.sum()

    def log_prob(self, point: Point) -> Float[Array, ""]:
        """The log density at `point`."""
        total = self._log_prob_of_set(point.slots) + self.params.log_prob(point.params)
        for kind, prior in self.kinds.items():
            total += prior._log_prob_of_set(point.kinds[kind])
        return total if self.joint is None else total + self.log_joint(point)

    def log_change(
        self, old: Point, new: Point, touched: tuple[Int[Array, ""], ...] | None
    ) -> Float[Array, ""]:
        """log prior(new) − log prior(old), from the parts that differ alone."""
        names = sorted(new.params_changed_from(old))
        change = self.params.log_prob({name: new.params[name] for name in names})
        change -= self.params.log_prob({name: old.params[name] for name in names})
        for kind, prior in {"": self, **self.kinds}.items():
            change = prior._with_set_change(change, old.of(kind), new.of(kind), touched)
        if self.joint is None:
            return change
        return change + (self.log_joint(new) - self.log_joint(old))

    def _with_set_change(
        self, change: Array, old: Slots, new: Slots, touched: tuple[Int[Array, ""], ...] | None
    ) -> Float[Array, ""]:
        if new is old:
            return change
        if touched is None:
            return change + self._log_prob_of_set(new) - self._log_prob_of_set(old)
        for index in touched:
            change += self._slot_term(new, index, True)
            change -= self._slot_term(old, index, False)
        if new.count is old.count:
            return change
        log_set_weight = jnp.asarray(self.log_set_weight)
        return change + log_set_weight[new.count] - log_set_weight[old.count]
