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

from hmcjax.mcmc.move import Context, Move
from hmcjax.mcmc.slots import uniform_index
from hmcjax.mcmc.state import Proposal, State
from hmcjax.model.product import decode
from hmcjax.model.settings import NUISANCE
from hmcjax.model.spin_model import Params, SpinModel

_TAIL_DOF = 6
_LONGEST_DRIFT = 1.0  # in prior standard deviations


def moved_names(model: SpinModel) -> tuple[str, ...]:
    return tuple(name for name in NUISANCE if name in model.nuisance.inferred)


class Quadratic(NamedTuple):
    drift: Float[Array, " name"]  # H⁻¹g
    root: Float[Array, "name name"]  # H = root·rootᵀ


def _slopes(
    model: SpinModel, params: Params, product: Array, trace: Array
) -> tuple[Float[Array, " name"], Float[Array, "name name"]]:
    """The log-likelihood's gradient and expected curvature in the unbounded values."""
    data, nuisance, names = model.data, model.nuisance, moved_names(model)
    age, decay, background = model.losses(params)
    shape = jnp.exp(-decay - background) * product
    coherent = data.per_point(nuisance.value("amplitude", params)) * shape
    residual = data.signal - data.per_point(nuisance.value("offset", params)) - coherent
    noise, dof = model.noise(params)
    own = data.trace_of == trace
    precision = jnp.where(own, data.precision(residual, noise, dof), 0.0)
    slopes = {
        "offset": jnp.ones_like(shape),
        "amplitude": shape,
        "decay_us": coherent * decay * nuisance.value("stretch", params)[trace],
        "stretch": -coherent * decay * age,
        "bath_strength": -coherent * background,
    }
    columns = jnp.stack([*(slopes[name] for name in names if name in slopes), residual])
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
    kept = np.flatnonzero([name in names for name in ("noise", "dof")])
    curvature = jax.scipy.linalg.block_diag(sums[:-1, :-1], information[np.ix_(kept, kept)])
    return jnp.concatenate([sums[:-1, -1], gradient[kept]]), curvature


def _quadratic(
    model: SpinModel,
    params: Params,
    product: Array,
    trace: Array,
    beta: Array,
    free: Bool[Array, " name"],
) -> Quadratic:
    names = moved_names(model)
    z = jnp.stack([params[name][trace] for name in names])
    spread = free * jnp.stack([model.nuisance.spread[name][trace] for name in names])
    gradient, curvature = _slopes(model, params, product, trace)
    power = beta * model.weight
    curvature = power * spread[:, None] * curvature * spread
    # The slight damping keeps float32's Cholesky factor real where parameters are degenerate.
    root = jnp.linalg.cholesky(curvature + jnp.diag(1 + 2e-6 * jnp.diag(curvature)))
    drift = jax.scipy.linalg.cho_solve((root, True), power * spread * gradient - free * z)
    return Quadratic(drift / jnp.maximum(1, jnp.abs(drift).max() / _LONGEST_DRIFT), root)


class ReadoutMove(Move):
    """Offset and amplitude move in every step. Each other parameter joins in half of them."""

    def uniforms(self, target: SpinModel) -> int:
        return 2 + _TAIL_DOF // 2 + 2 * len(moved_names(target))

    def propose(self, context: Context, state: State, target: SpinModel) -> Proposal:
        names, old = moved_names(target), state.point
        trace = uniform_index(context.uniform[0], target.data.count.size)
        share = jnp.minimum(1.0, 100 ** (0.3 - context.uniform[1]))
        tail, rest = jnp.split(context.uniform[2:], [_TAIL_DOF // 2])
        joins, normal = rest.reshape(2, -1)
        free = (joins < 0.5) | np.isin(names, ("offset", "amplitude"))
        width = jnp.sqrt(share * (2 - share))
        product = decode(state.cache.total)

        def log_density(there: Quadratic, step: Array) -> Array:
            whitened = jnp.sum(there.root * (step - share * there.drift)[:, None], axis=0) / width
            tail = -(_TAIL_DOF + free.sum()) / 2 * jnp.log1p(jnp.sum(whitened**2) / _TAIL_DOF)
            return jnp.log(jnp.diag(there.root)).sum() + tail

        here = _quadratic(target, old.params, product, trace, context.beta, free)
        student = free * ndtri(normal) * jnp.sqrt(_TAIL_DOF / (-2 * jnp.log(tail).sum()))
        kick = solve_triangular(here.root, student, lower=True, trans="T")
        step = share * here.drift + width * kick
        chosen = jnp.arange(target.data.count.size) == trace
        new = old.with_params(
            **{n: old.params[n] + jnp.where(chosen, step[i], 0) for i, n in enumerate(names)}
        )
        there = _quadratic(target, new.params, product, trace, context.beta, free)
        log_ratio = log_density(there, -step) - log_density(here, step)
        return Proposal(new, jnp.where(jnp.isnan(log_ratio), -jnp.inf, log_ratio), touched=())
