"""Take over the spins of another ensemble, wherever they fit decisively better.

A mode that is far worse than a known one has no weight in the posterior, so an ensemble that stays
in it spoils every probability. Where two fits are within chance of each other, each ensemble keeps
its own, and R-hat shows that they differ.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hmcjax.mcmc.engine import Point, Slots, select
from hmcjax.model.search.grid import log_rarity
from hmcjax.model.search.refit import folded, numbers_of
from hmcjax.model.spin_model import Cache, SpinModel

# Two draws of one mode differ in log-likelihood by about √(1.5 n), where n counts the visible spins
# of both. The best of many windows beats that by a factor of 2 or 3.
_CHANCE, _LEAST_GAIN = 3.0, 2.0
_PRICE, _VISIBLE_CHI_SQUARED = 5.0, 20.0  # of a spin, roughly its log Occam factor
_WIDTHS = 16  # windows of this many sizes are tried, from one spin to all


def _visibility(model: SpinModel, point: Point, cache: Cache) -> Float[Array, " slot"]:
    """From 0 to 1: how plainly each spin would show on its own."""
    precision = model.data.precision(0 * cache.gain, *model.noise(point.params))
    chi_squared = (1 - cache.rows) ** 2 @ (precision * cache.gain**2)
    return chi_squared / (chi_squared + _VISIBLE_CHI_SQUARED)


def _best_mixture(
    model: SpinModel, own: Point, pool: Point, cache: Cache, visible: Array
) -> Bool[Array, " slot"]:
    """Which spins of `pool` to hold. Its first half is `own`, and `cache` has the rows of all."""
    capacity, present = own.slots.capacity, pool.slots.mask
    numbers, isotope = numbers_of(model, pool), model.spin.isotope(pool.slots.values)
    place = folded(model, numbers[:, 0], numbers[:, 1], isotope)[0]
    rank = jnp.argsort(jnp.lexsort((place, isotope, ~present)))
    offered = present & (jnp.arange(2 * capacity) >= capacity)
    price = visible * (_PRICE + log_rarity(numbers[:, 0]))
    logs = jnp.log(jnp.abs(cache.rows)), 1.0 * (cache.rows < 0)
    gain = (
        cache.gain if cache.known_rows is None else cache.gain * model.total(cache.known_rows, None)
    )
    misfit = model.data.misfit(*model.noise(own.params), model.correlation(own.params))

    def best_window(held: Array, width: Array) -> tuple[Array, None]:
        # One window starts at each spin, and the first is empty.
        along = rank - jnp.arange(-1, 2 * capacity)[:, None]
        inside = (along >= 0) & (along < width) & (jnp.arange(len(along)) > 0)[:, None]
        trials = jnp.where(inside, offered, held)
        size, negatives = (jnp.matmul(1.0 * trials, part) for part in logs)
        product = jnp.exp(size) * (1 - 2 * (jnp.round(negatives) % 2))
        cost = jax.vmap(misfit)(cache.above_offset - gain * product) + trials @ price
        changed = trials != held
        cost += _CHANCE * jnp.sqrt(changed @ visible) + _LEAST_GAIN * changed.any(axis=1)
        usable = (trials.sum(axis=1) <= capacity) & (cost < jnp.inf)
        return trials[jnp.argmin(jnp.where(usable, cost, jnp.inf))], None

    # Narrow ones come first, so that a wide window does not carry in what it has not earned.
    widths = jnp.asarray(np.geomspace(1, 2 * capacity, _WIDTHS).round(), jnp.int32)
    return jax.lax.scan(best_window, present & ~offered, widths)[0]


def _holding(values: dict[str, Array], held: Array) -> Slots:
    order = jnp.argsort(~held)
    return Slots(values, jnp.argsort(order).astype(jnp.int32), held.sum(dtype=jnp.int32))


def adopt(model: SpinModel, own: Point, other: Point) -> Point:
    """`own` with the windows, and the narrow dips of factors, in which `other` is better."""
    model = replace(model, wasserstein=None)  # whose share of the likelihood `evaluate` leaves out
    narrow = own.with_params(**{name: other.params[name] for name in model.sharp_names})
    points = own, Point(other.slots, narrow.params)
    fits, caches = jax.vmap(model.evaluate)(jax.tree.map(lambda *x: jnp.stack(x), *points))
    cache = jax.tree.map(lambda leaf: leaf[0], caches)
    cache = cache._replace(rows=jnp.concatenate(caches.rows))
    values, present = jax.tree.map(
        lambda *halves: jnp.concatenate(halves),
        *((p.slots.values, p.slots.mask) for p in points),
    )
    visible = present * _visibility(model, own, cache)
    held = _best_mixture(model, own, Point(_holding(values, present), own.params), cache, visible)
    kept = jnp.argsort(~held)[: own.slots.capacity]
    mixed = _holding({name: value[kept] for name, value in values.items()}, held[kept])
    narrow_fit = model.log_likelihood(own.params, cache._replace(gain=caches.gain[1]))
    lacks_dips = narrow_fit - fits[0] > _LEAST_GAIN + _CHANCE * len(model.sharp_names) ** 0.5
    return select(lacks_dips, narrow, own).with_slots(mixed)
