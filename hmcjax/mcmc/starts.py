"""Where chains begin: draws from the prior at which the likelihood is finite."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from hmcjax.errors import InputError
from hmcjax.mcmc.prior import Prior
from hmcjax.mcmc.slots import Item, Slots
from hmcjax.mcmc.state import Point
from hmcjax.mcmc.target import Target

ATTEMPTS = 100


@eqx.filter_jit
def _values(prior: Prior, for_slots: Any, for_params: Any) -> tuple[Item, Item]:
    return jax.vmap(jax.vmap(prior.item.draw))(for_slots), jax.vmap(prior.params.draw)(for_params)


@eqx.filter_jit
def _log_densities(target: Target, points: Point) -> tuple[Array, Array]:
    return jax.vmap(lambda point: (target.prior.log_prob(point), target.evaluate(point)[0]))(points)


def scattered_points(prior: Prior, rng: np.random.Generator, size: int) -> Point:
    """Points spread over the prior, with values that it allows in the empty slots too."""
    shapes = (size, prior.capacity, prior.item.uniforms), (size, prior.params.uniforms)
    uniforms = (rng.uniform(1e-6, 1 - 1e-6, shape) for shape in shapes)
    values, params = jax.tree.map(np.array, _values(prior, *uniforms))
    for name, index in prior.item.exclusive.items():
        for row in values[name]:
            distinct = min(index.size, prior.capacity)
            row[:distinct] = rng.choice(index.size, distinct, replace=False, p=index.weights)
    count = rng.choice(prior.capacity + 1, size, p=prior.count_probability).astype(np.int32)
    rank = np.tile(np.arange(prior.capacity, dtype=np.int32), (size, 1))
    return Point(Slots(values, rank, count), params)  # type: ignore[arg-type]


def _impose(points: Any, given: Mapping[str, ArrayLike]) -> None:
    """Write the user's values into every point."""
    known, counts = {**points.slots.values, **points.params}, set()
    for name, value in given.items():
        if name not in known:
            raise InputError(f"start names {name!r}, but the parameters are {sorted(known)}.")
        array, place = np.asarray(value, float), known[name]
        if name in points.slots.values:
            counts.add(len(np.atleast_1d(array)))
            place = place[:, : len(np.atleast_1d(array))]
        if array.shape != place.shape[1:] and array.size + place.size > 0:
            raise InputError(
                f"The start of {name} has shape {array.shape}, but needs {place.shape[1:]}. "
                "A slot parameter takes a list with one value for each item, up to the capacity."
            )
        if place.dtype.kind == "i" and (array != np.round(array)).any():
            raise InputError(f"{name} is an index, so its start must be whole, but is {array}.")
        place[...] = array.reshape(place.shape[1:])
    if len(counts) > 1:
        raise InputError(f"The slot parameters in start list {sorted(counts)} items: make it one.")
    if counts:
        points.slots.count[:] = counts.pop()


def _require_masking(target: Target, points: Point, rng: np.random.Generator) -> None:
    """Catch the commonest slip in a forward model, which would otherwise go unnoticed."""
    slots = points.slots
    other = scattered_points(target.prior, rng, len(slots.count)).slots.values
    mask = slots.mask
    values = {name: np.where(mask.T, own.T, other[name].T).T for name, own in slots.values.items()}
    changed = points.with_slots(Slots(values, slots.rank, slots.count))  # type: ignore[arg-type]
    before, after = (np.asarray(_log_densities(target, p)[1]) for p in (points, changed))
    if (np.isfinite(after) & ~np.isclose(before, after, rtol=1e-5)).any():
        raise InputError(
            "The forward model depends on the values in empty slots. Leave them out with "
            "point.slots.mask, as in jnp.where(point.slots.mask, terms, 0).sum(-1)."
        )


def starting_points(
    target: Target,
    rng: np.random.Generator,
    size: int,
    given: Mapping[str, ArrayLike] | None = None,
) -> Point:
    """`size` points of finite posterior density, with the values in `given` if there are any."""
    found, total, allowed = [], 0, False
    for _ in range(ATTEMPTS):
        points = scattered_points(target.prior, rng, size)
        _impose(points, given or {})
        log_prior, log_likelihood = map(np.asarray, _log_densities(target, points))
        usable = np.isfinite(log_prior) & np.isfinite(log_likelihood)
        found.append(jax.tree.map(lambda leaf, rows=usable: leaf[rows], points))
        total, allowed = total + usable.sum(), allowed or np.isfinite(log_prior).any()
        if total >= size:
            break
    if not allowed:
        raise InputError(
            f"The start has zero probability: the prior rules out {given}. Start within the "
            "bounds, at a count that has weight, and with no exclusive index used twice."
        )
    if not total:
        raise InputError(
            f"The start has zero probability: the log-likelihood is {log_likelihood[0]} at "
            + (f"{given}" if given else f"all of {ATTEMPTS * size} draws from the prior")
            + ". Check the forward model, or pass a `start` at which the likelihood is finite."
        )
    points = jax.tree.map(lambda *parts: np.concatenate(parts)[np.arange(size) % total], *found)
    if points.slots.values:
        _require_masking(target, points, rng)
    return points
