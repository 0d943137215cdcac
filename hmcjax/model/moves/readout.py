"""A Gauss–Newton step of one trace's nuisance parameters.

They are strongly correlated, and at low noise known to one part in 10⁴, so a random walk would
crawl. Here x′ = x + h·H⁻¹g + √(h(2 − h))·H^(−½)ξ, with the gradient g and curvature H of the
tempered posterior. Were that Gaussian, and ξ too, every step would be accepted. ξ follows
Student's t, so that a long step downhill is not refused for want of a way back.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float

from hmcjax.mcmc.engine import Context, Move, Point, Proposal, State, uniform_index
from hmcjax.model.nuisance import CORRELATION
from hmcjax.model.spin_model import Cache, Params, SpinModel

_NOISE = ("noise", "dof")
_TAIL_DOF = 6
# The envelope's are the furthest from Gaussian, and so get the most steps refused.
_CHANCE_TO_JOIN = {"offset": 1.0, "amplitude": 1.0, "decay_us": 0.4, "stretch": 0.3}
_USUAL_CHANCE = 0.85
_LONGEST_DRIFT = 1.0  # in prior standard deviations


def moved_names(model: SpinModel) -> tuple[str, ...]:
    smooth = [name for factor in model.response.factors if factor.smooth for name in factor.names]
    names = ("offset", "amplitude", *smooth, CORRELATION, *_NOISE)
    return tuple(name for name in names if name in model.nuisance.inferred)


class Quadratic(NamedTuple):
    drift: Float[Array, " name"]  # H⁻¹g
    root: Float[Array, "name name"]  # H = root·rootᵀ


def _slopes(
    model: SpinModel, params: Params, cache: Cache, trace: Array
) -> tuple[Float[Array, " name"], Float[Array, "name name"]]:
    """The log-likelihood's gradient and expected curvature, in the sampler's variables z."""
    data, names = model.data, moved_names(model)

    shaping = [name for name in names if name not in _NOISE]

    def residual_after(steps: Float[Array, " name"]) -> Array:
        moved = {**params, **{n: params[n] + step for n, step in zip(shaping, steps, strict=True)}}
        gain, above_offset = model.readout(moved, cache.sharp)
        return model.innovations(above_offset - gain * model.product.value(cache.total), moved)

    residual, linear = jax.linearize(residual_after, jnp.zeros(len(shaping)))
    slopes = jax.vmap(linear)(-jnp.eye(len(shaping)))
    noise, dof = model.noise(params)
    own = data.trace_of == trace
    precision = jnp.where(own, data.precision(residual, noise, dof), 0.0)
    columns = jnp.concatenate([slopes, residual[None]])
    sums = jnp.matmul(columns * precision, columns.T, precision=jax.lax.Precision.HIGHEST)

    # The noise's own block: Fisher's information for log σ and log(ν − 2).
    count, nu = data.count[trace], dof[trace]
    square = jnp.where(own, residual * data.weight / noise[trace], 0.0) ** 2
    by_dof = count * (1 / (4 * nu**2) - 1 / (8 * nu**4))
    by_dof += 0.5 * (sums[-1, -1] / nu - data.per_trace(jnp.log(1 + square / nu))[trace])
    cross = -2 * (nu - 2) / ((nu + 1) * (nu + 3))
    by_noise = sums[-1, -1] - count
    if model.noise_floor is not None:
        by_noise += count * model.noise_floor.extra_square(noise)[trace]
    gradient = jnp.stack([by_noise, (nu - 2) * by_dof])
    information = count * jnp.array(
        [[2 * nu / (nu + 3), cross], [cross, 4 * (nu - 2) ** 2 / (nu + 1) ** 4]]
    )
    kept = np.flatnonzero([name in names for name in _NOISE])
    spread = jnp.stack([model.nuisance.spread[name][trace] for name in _NOISE])
    information = (spread[:, None] * information * spread)[np.ix_(kept, kept)]
    curvature = jax.scipy.linalg.block_diag(sums[:-1, :-1], information)
    return jnp.concatenate([sums[:-1, -1], (spread * gradient)[kept]]), curvature


def _quadratic(
    model: SpinModel,
    params: Params,
    cache: Cache,
    trace: Array,
    beta: Array,
    free: Bool[Array, " name"],
) -> Quadratic:
    names = moved_names(model)
    z = jnp.stack([params[name][trace] for name in names])
    gradient, curvature = _slopes(model, params, cache, trace)
    power = beta * model.weight
    curvature = power * free[:, None] * curvature * free
    # The slight damping keeps float32's Cholesky factor real where parameters are degenerate.
    root = jnp.linalg.cholesky(curvature + jnp.diag(1 + 2e-6 * jnp.diag(curvature)))
    drift = jax.scipy.linalg.cho_solve((root, True), power * free * gradient - free * z)
    return Quadratic(drift / jnp.maximum(1, jnp.abs(drift).max() / _LONGEST_DRIFT), root)


class ReadoutMove(Move):
    """Offset and amplitude move in every step. Each other parameter joins in some."""

    def uniforms(self, target: SpinModel) -> int:
        return 2 + _TAIL_DOF // 2 + 2 * len(moved_names(target))

    def propose(self, context: Context, state: State, target: SpinModel) -> Proposal:
        names, old = moved_names(target), state.point
        trace = uniform_index(context.uniform[0], target.data.count.size)
        share = jnp.minimum(1.0, 10 ** (0.7 - context.uniform[1]))
        tail, rest = jnp.split(context.uniform[2:], [_TAIL_DOF // 2])
        joins, normal = rest.reshape(2, -1)
        free = joins < np.array([_CHANCE_TO_JOIN.get(name, _USUAL_CHANCE) for name in names])
        width = jnp.sqrt(share * (2 - share))

        def log_density(there: Quadratic, step: Array) -> Array:
            whitened = jnp.sum(there.root * (step - share * there.drift)[:, None], axis=0) / width
            tail = -(_TAIL_DOF + free.sum()) / 2 * jnp.log1p(jnp.sum(whitened**2) / _TAIL_DOF)
            return jnp.log(jnp.diag(there.root)).sum() + tail

        student = free * ndtri(normal) * jnp.sqrt(_TAIL_DOF / (-2 * jnp.log(tail).sum()))
        chosen = jnp.arange(target.data.count.size) == trace

        def moved(step: Array) -> Point:
            steps = {name: jnp.where(chosen, step[i], 0) for i, name in enumerate(names)}
            return old.with_params(**{name: old.params[name] + steps[name] for name in names})

        def expand(step: Array, _: None) -> tuple[Array, tuple[Quadratic, Array]]:
            at = _quadratic(target, moved(step).params, state.cache, trace, context.beta, free)
            kick = solve_triangular(at.root, student, lower=True, trans="T")
            return share * at.drift + width * kick, (at, step)

        # Here and then at the proposal, in a loop so that it is compiled once.
        _, (both, steps) = jax.lax.scan(expand, jnp.zeros(len(names)), length=2)
        here, there = (Quadratic(both.drift[end], both.root[end]) for end in (0, 1))
        step, new = steps[1], moved(steps[1])
        log_ratio = log_density(there, -step) - log_density(here, step)
        return Proposal(new, jnp.where(jnp.isnan(log_ratio), -jnp.inf, log_ratio), touched=())
