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
from hmcjax.mcmc.state import Point, qualified
from hmcjax.mcmc.target import Target

ATTEMPTS = 100


@eqx.filter_jit
def _values(prior: Prior, for_slots: Any, for_params: Any) -> tuple[Item, Item]:
    return jax.vmap(jax.vmap(prior.item.draw))(for_slots), jax.vmap(prior.params.draw)(for_params)


@eqx.filter_jit
def log_densities(target: Target, points: Point) -> tuple[Array, Array]:
    """The log prior and the log-likelihood of each point."""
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
    kinds = {
        kind: scattered_points(prior.kinds[kind], rng, size).slots for kind in sorted(prior.kinds)
    }
    return Point(Slots(values, rank, count), params, kinds)  # type: ignore[arg-type]


def _impose(points: Any, given: Mapping[str, ArrayLike]) -> None:
    """Write the user's values into every point."""
    known, kind_of = dict(points.params), {}
    for kind in ("", *points.kinds):
        for name, values in points.of(kind).values.items():
            known[qualified(kind, name)], kind_of[qualified(kind, name)] = values, kind
    counts: dict[str, set[int]] = {}
    for name, value in given.items():
        if name not in known:
            raise InputError(f"start names {name!r}, but the parameters are {sorted(known)}.")
        array, place = np.asarray(value, float), known[name]
        if name in kind_of:
            counts.setdefault(kind_of[name], set()).add(len(np.atleast_1d(array)))
            place = place[:, : len(np.atleast_1d(array))]
        if array.shape != place.shape[1:] and array.size + place.size > 0:
            raise InputError(
                f"The start of {name} has shape {array.shape}, but needs {place.shape[1:]}. "
                "A slot parameter takes a list with one value for each item, up to the capacity."
            )
        if place.dtype.kind == "i" and (array != np.round(array)).any():
            raise InputError(f"{name} is an index, so its start must be whole, but is {array}.")
        place[...] = array.reshape(place.shape[1:])
    for kind, listed in counts.items():
        if len(listed) > 1:
            raise InputError(
                f"The slot parameters in start list {sorted(listed)} items: make it one."
            )
        points.of(kind).count[:] = listed.pop()


def _require_masking(target: Target, points: Point, rng: np.random.Generator) -> None:
    """Catch the commonest slip in a model, which would otherwise go unnoticed."""
    others, changed = scattered_points(target.prior, rng, len(points.slots.count)), points
    for kind in target.prior.by_kind:
        slots, other = points.of(kind), others.of(kind)
        values: Any = {
            n: np.where(slots.mask.T, own.T, other[n].T).T for n, own in slots.values.items()
        }
        changed = changed.with_kind(kind, Slots(values, slots.rank, slots.count))
    pairs = zip(*(jax.device_get(log_densities(target, p)) for p in (points, changed)), strict=True)
    for what, (before, after) in zip(("log_prior", "The forward model"), pairs, strict=True):
        if (np.isfinite(after) & ~np.isclose(before, after, rtol=1e-5)).any():
            raise InputError(
                f"{what} depends on the values in empty slots. Leave them out with "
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
        log_prior, log_likelihood = map(np.asarray, log_densities(target, points))
        usable = np.isfinite(log_prior) & np.isfinite(log_likelihood)
        found.append(jax.tree.map(lambda leaf, rows=usable: leaf[rows], points))
        total, allowed = total + usable.sum(), allowed or np.isfinite(log_prior).any()
        if total >= size:
            break
    if not allowed:
        raise InputError(
            f"The start has zero probability: the prior rules out {given or 'every start tried'}. "
            "Give a `start` within the bounds, at a count that has weight, with no exclusive "
            "index used twice, and where any log_prior is finite."
        )
    if not total:
        raise InputError(
            f"The start has zero probability: the log-likelihood is {log_likelihood[0]} at "
            + (f"{given}" if given else f"all of {ATTEMPTS * size} draws from the prior")
            + ". Check the forward model, or pass a `start` at which the likelihood is finite."
        )
    points = jax.tree.map(lambda *parts: np.concatenate(parts)[np.arange(size) % total], *found)
    if target.prior.by_kind:
        _require_masking(target, points, rng)
    return points
