"""Hamiltonian Monte Carlo on the continuous parameters and the filled slots.

The mass comes from the curvature that trajectories meet, not from the spread of the draws. That
spread would measure the distance between modes, or between one item and the next.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from hmcjax.errors import InputError
from hmcjax.mcmc.coordinates import (
    Coordinates,
    Steps,
    block_shape,
    diagonal_blocks,
    matrix_power,
    times,
)
from hmcjax.mcmc.move import Context, Move
from hmcjax.mcmc.probes import has_gradient
from hmcjax.mcmc.run import require_whole
from hmcjax.mcmc.state import Proposal, State
from hmcjax.mcmc.target import Target

TARGET_RATE = 0.75
STEP_RANGE = 3.0  # steps vary by this factor, so that no orbit closes and stiff states still move


def _square(steps: Steps) -> Float[Array, ""]:
    return sum((jnp.sum(rows**2) for rows in steps.values()), jnp.zeros(()))


def _curvature_pairs(travel: Array, force_change: Array, blocks: int) -> Array:
    """(block, row, 2 · size), scaled so that no one trajectory outweighs the rest."""
    pair = [rows.reshape(len(rows), blocks, -1).swapaxes(0, 1) for rows in (travel, force_change)]
    length = jnp.sqrt(jnp.maximum(*(jnp.sum(part**2, -1, keepdims=True) for part in pair)))
    usable = jnp.isfinite(length) & (length > 0)
    return jnp.where(usable, jnp.concatenate(pair, -1) / length, 0.0)


def _rescaled(factor: np.ndarray, moments: np.ndarray, gain: float) -> np.ndarray:
    """The factor under which travel and the change in force would have the same covariance.

    For a Gaussian of covariance S the two obey S · Cov(force) · S = Cov(travel), however the
    trajectories were placed, so S is the geometric mean of Cov(travel) and Cov(force)⁻¹.
    """
    size = factor.shape[-1]
    pairs = np.maximum(np.trace(moments, axis1=-2, axis2=-1), 1e-3)[..., None, None]
    # With few pairs for the dimension, this holds the factor where it is.
    ridge = pairs / size * np.maximum(1e-3, (2 * size / pairs) ** 2) * np.eye(size)
    travel, force = moments[..., :size, :size] + ridge, moments[..., size:, size:] + ridge
    root, inverse_root = matrix_power(force, 0.5), matrix_power(force, -0.5)
    covariance = inverse_root @ matrix_power(root @ travel @ root, 0.5) @ inverse_root
    return factor @ matrix_power(covariance, 0.7 * gain)


class Hamiltonian(Move):
    """A trajectory along the gradient, which moves many correlated parameters at once.

    It runs in coordinates that have no bounds. On each rung, warm-up adapts the step, a dense mass
    for the parameters of fixed dimension, and one for each kind of item.

    Args:
        parameters: Names, as in the draws. By default, every continuous parameter.
        steps: Leapfrog steps in one trajectory.
    """

    parameters: tuple[str, ...] | None = eqx.field(static=True)
    steps: int = eqx.field(static=True)

    def __init__(self, parameters: Sequence[str] | None = None, steps: int = 3) -> None:
        require_whole("steps", steps, 1)
        names = [parameters] if isinstance(parameters, str) else parameters
        self.parameters, self.steps = None if names is None else tuple(names), steps
        _integrators()  # BlackJAX is slow to import, so only a schedule with this move pays

    @property
    def target_rate(self) -> float:
        return TARGET_RATE

    def uniforms(self, target: Target) -> int:
        return 1 + Coordinates(target.prior, self.parameters).size

    def check(self, target: Target) -> None:
        if not Coordinates(target.prior, self.parameters).size:
            raise InputError("Hamiltonian needs a continuous parameter. Leave it out.")
        if not has_gradient(target):
            raise InputError("JAX cannot differentiate this model. Use MultivariateWalk.")

    def initial_metric(self, target: Target) -> dict[str, Array]:
        """For each group, a square root of the inverse mass."""
        spreads = Coordinates(target.prior, self.parameters).spreads()
        return {group: diagonal_blocks(spread / 2) for group, spread in spreads.items()}

    def empty_moments(self, target: Target) -> dict[str, Array]:
        charts = Coordinates(target.prior, self.parameters).charts
        shapes = {group: block_shape(chart.width) for group, chart in charts.items()}
        return {group: jnp.zeros((n, 2 * size, 2 * size)) for group, (n, size) in shapes.items()}

    def adapted_metric(self, metric: Any, moments: Any, gain: float) -> Any:
        return {group: _rescaled(metric[group], moments[group], gain) for group in metric}

    def propose(self, context: Context, state: State, target: Target) -> Proposal:
        coordinates = Coordinates(target.prior, self.parameters)
        metric = self.initial_metric(target) if context.metric is None else context.metric

        def reached(position: Steps) -> tuple[Any, Array]:
            steps = {group: times(metric[group], rows) for group, rows in position.items()}
            return coordinates.moved(state.point, steps)

        def log_density(position: Steps) -> Array:
            point, log_jacobian = reached(position)
            tempered = jnp.where(context.beta > 0, context.beta * target.evaluate(point)[0], 0.0)
            return target.prior.log_prob(point) + log_jacobian + tempered

        filled = coordinates.filled(state.point)
        noise = coordinates.unflattened(ndtri(context.uniform[1:]))
        momentum = {group: jnp.where(filled[group], rows, 0) for group, rows in noise.items()}
        size = context.scale * STEP_RANGE ** -context.uniform[0]
        end, (positions, forces) = self._trajectory(log_density, momentum, size)
        point, log_jacobian = reached(end.position)
        log_ratio = log_jacobian + (_square(momentum) - _square(end.momentum)) / 2
        pairs = {
            group: _curvature_pairs(positions[group][1], force[1] - force[0], len(metric[group]))
            for group, force in forces.items()
        }
        return Proposal(
            point,
            jnp.where(jnp.isfinite(log_ratio + end.logdensity), log_ratio, -jnp.inf),
            counted=_square(momentum) > 0,
            measurement=pairs,
        )

    def _trajectory(self, log_density: Callable, momentum: Steps, size: Array) -> tuple[Any, Any]:
        """The last state, and the position and force at the start and after each step."""
        integrators = _integrators()
        leapfrog = integrators.velocity_verlet(log_density, lambda p: _square(p) / 2)

        def advance(now: Any, size: Array) -> tuple[Any, tuple[Steps, Steps]]:
            new = leapfrog(now, size)
            return new, (new.position, new.logdensity_grad)

        # A first step of no length finds the force at the start, with the gradient compiled once.
        zeros = jax.tree.map(jnp.zeros_like, momentum)
        start = integrators.IntegratorState(zeros, momentum, jnp.zeros(()), zeros)
        return jax.lax.scan(advance, start, size * (jnp.arange(self.steps + 1) > 0))


def _integrators() -> Any:
    from blackjax.mcmc import integrators

    return integrators
