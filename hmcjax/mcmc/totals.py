"""Forward models that are a sum or a product over items.

Each item's term is cached, so a move evaluates only the items that it changes. The total is then
taken again over the cached terms. Subtracting the old term would be cheaper still, but leaves a
rounding error that can exceed all that remains, as in the tail of a mixture.
"""

import abc
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from hmcjax.errors import InputError
from hmcjax.mcmc.slots import Item
from hmcjax.mcmc.state import Point, Proposal

MOST_UNROLLED = 64  # slots. On CPUs, XLA adds them faster one by one than in a reduction.
Term = Callable[[Item, Mapping[str, Array], Any], Any]


class Terms(NamedTuple):
    """The cache of a sum or a product."""

    by_slot: dict[str, Any]  # for each kind, with the slot as first axis; neutral where empty
    total: Any


class _Watched(Mapping[str, Array]):
    """Parameters that note which of them are read."""

    def __init__(self, params: dict[str, Array]) -> None:
        self._params, self.read = params, set[str]()

    def __getitem__(self, name: str) -> Array:
        self.read.add(name)
        return self._params[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._params)

    def __len__(self) -> int:
        return len(self._params)


def _along_slots(flags: Array, like: Array) -> Array:
    return flags.reshape(-1, *(1,) * (like.ndim - 1))


class OverItems(eqx.Module):
    """What `Sum` and `Product` share."""

    terms: dict[str, Term]
    finish: Callable[[Any, dict[str, Array], Any], Any] | None
    neutral: ClassVar[float]

    def __init__(
        self,
        term: Term | Mapping[str, Term],
        finish: Callable[[Any, dict[str, Array], Any], Any] | None = None,
    ) -> None:
        self.terms, self.finish = dict(term) if isinstance(term, Mapping) else {"": term}, finish
        if not all(map(callable, [*self.terms.values(), finish or callable])):
            raise InputError(
                f"{type(self).__name__} needs a function term(item, params, inputs), or a dict of "
                "them by kind, and optionally a function finish(total, params, inputs)."
            )

    @abc.abstractmethod
    def _reduce(self, terms: Array) -> Array: ...

    @abc.abstractmethod
    def _join(self, first: Array, second: Array) -> Array: ...

    def __call__(self, point: Point, inputs: Any) -> Any:
        return self.prediction(self.evaluated(point, inputs), point, inputs)

    def prediction(self, cache: Terms, point: Point, inputs: Any) -> Any:
        """The forward model, given the cache of `point`."""
        if self.finish is None:
            return cache.total
        return self.finish(cache.total, point.params, inputs)

    def _term(self, kind: str, item: Item, filled: Array, params: Any, inputs: Any) -> Any:
        term = self.terms[kind](item, params, inputs)
        return jax.tree.map(lambda leaf: jnp.where(filled, leaf, self.neutral), term)

    def _joined(self, parts: list[Any]) -> Any:
        return jax.tree.map(lambda *leaves: functools.reduce(self._join, leaves), *parts)

    def _all_terms(self, kind: str, point: Point, inputs: Any) -> Any:
        slots = point.of(kind)
        each = jax.vmap(lambda item, filled: self._term(kind, item, filled, point.params, inputs))
        return each(slots.values, slots.mask)

    def evaluated(self, point: Point, inputs: Any) -> Terms:
        """The cache of `point`, from every item."""
        by_slot = {kind: self._all_terms(kind, point, inputs) for kind in self.terms}
        totals = [jax.tree.map(self._reduce, terms) for terms in by_slot.values()]
        return Terms(by_slot, self._joined(totals))

    def _reads(self, kind: str, point: Point, inputs: Any) -> set[str]:
        """The parameters that a term depends on. Its value here is compiled away."""
        params = _Watched(point.params)
        self.terms[kind](point.of(kind).get(jnp.asarray(0)), params, inputs)
        return params.read

    def _without(self, touched: tuple[Array, ...], terms: Array) -> Array:
        """The total of the slots that are not `touched`."""
        if not touched:
            return self._reduce(terms)
        kept = functools.reduce(jnp.logical_and, [jnp.arange(len(terms)) != i for i in touched])
        if terms.ndim == 1 or len(terms) > MOST_UNROLLED:
            return self._reduce(jnp.where(_along_slots(kept, terms), terms, self.neutral))
        rows = [jnp.where(kept[slot], terms[slot], self.neutral) for slot in range(len(terms))]
        return functools.reduce(self._join, rows)

    def updated(self, cache: Terms, old: Point, proposal: Proposal, inputs: Any) -> Terms:
        """The cache of a proposal, from the items that it changed."""
        new, by_slot, parts = proposal.point, dict(cache.by_slot), []
        changed = new.params_changed_from(old)
        for kind in self.terms:
            slots = new.of(kind)
            touched = () if slots is old.of(kind) else proposal.touched
            if touched is None or (changed and changed & self._reads(kind, new, inputs)):
                by_slot[kind], touched = self._all_terms(kind, new, inputs), ()
            # Apart from the new terms, so that many candidates for one slot share this total.
            parts.append(jax.tree.map(functools.partial(self._without, touched), by_slot[kind]))
            for index in touched:
                term = self._term(kind, slots.get(index), slots.holds(index), new.params, inputs)
                by_slot[kind] = _replaced(by_slot[kind], index, term)
                parts.append(term)
        if all(by_slot[kind] is cache.by_slot[kind] for kind in by_slot):
            return cache
        return Terms(by_slot, self._joined(parts))


def _replaced(terms: Any, index: Array, term: Any) -> Any:
    def replace(rows: Array, row: Array) -> Array:
        return jnp.where(_along_slots(jnp.arange(len(rows)) == index, rows), row, rows)

    return jax.tree.map(replace, terms, term)


class Sum(OverItems):
    """A forward model that adds one term for each item. Changing an item then evaluates one term.

    Args:
        term: `term(item, params, inputs)` returns one item's share: an array, or a tuple or dict of
            them. `item` is a dict of its values. With several kinds, give a dict of terms by kind.
        finish: `finish(total, params, inputs)` turns the total into the prediction, for instance
            by adding a baseline. By default the total is the prediction.

    Example:
        >>> def line(item, params, x):
        ...     return item["height"] / (1 + (x - item["centre"]) ** 2)
        >>> forward = Sum(line, lambda total, params, x: params["baseline"] + total)
    """

    neutral: ClassVar[float] = 0.0

    def _reduce(self, terms: Array) -> Array:
        return terms.sum(0)

    def _join(self, first: Array, second: Array) -> Array:
        return first + second


class Product(OverItems):
    """A forward model that multiplies one factor for each item. It takes the arguments of `Sum`."""

    neutral: ClassVar[float] = 1.0

    def _reduce(self, terms: Array) -> Array:
        return terms.prod(0)

    def _join(self, first: Array, second: Array) -> Array:
        return first * second
