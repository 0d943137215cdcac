"""Find the dips of the factors that are not smooth, such as the host nitrogen's.

On a long sequence such a dip is a thousandth as wide as its prior, and shows only when its place
and its depth are both right.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from hmcjax.mcmc.engine import Point, select
from hmcjax.model.spin_model import Cache, SpinModel

_BATCHES, _CANDIDATES = 32, 128


def with_narrow_dips(
    model: SpinModel, point: Point, cache: Cache, key: PRNGKeyArray
) -> tuple[Point, Cache]:
    """The best of many draws from the prior, each of two parameters listed side by side."""
    names = model.sharp_names
    smooth = model.readout(point.params, jnp.ones(()))[0] * cache.total
    misfit = model.data.misfit(*model.noise(point.params), model.correlation(point.params))

    def params_at(z: Array) -> dict[str, Array]:
        return point.params | dict(zip(names, z, strict=True))

    def tried(z: Array) -> tuple[Array, Array]:
        sharp = model.sharp(params_at(z))
        return misfit(cache.above_offset - smooth * sharp) + 0.5 * jnp.sum(z**2), sharp

    def one_batch(best: tuple[Array, Array], normal: Array) -> tuple[tuple[Array, Array], None]:
        z, number = best[0], jnp.arange(_CANDIDATES)[:, None, None]
        first, trace = number % max(len(names) - 1, 1), number // len(names) % z.shape[1]
        along = jnp.arange(len(names))[:, None] - first
        drawn = (along >= 0) & (along < 2) & (jnp.arange(z.shape[1]) == trace) & (number > 0)
        candidates = jnp.where(drawn, normal, z)
        costs, sharps = jax.vmap(tried)(candidates)
        chosen = jnp.nanargmin(costs)
        return select(chosen >= 0, (candidates[chosen], sharps[chosen]), best), None

    start = jnp.stack([point.params[name] for name in names])
    normal = jax.random.normal(key, (_BATCHES, _CANDIDATES, *start.shape))
    z, sharp = jax.lax.scan(one_batch, (start, cache.sharp), normal)[0]
    gain = model.readout(params_at(z), sharp)[0]
    return Point(point.slots, params_at(z)), cache._replace(sharp=sharp, gain=gain)
