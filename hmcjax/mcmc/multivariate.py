"""A random walk that learns the posterior's covariance (Haario and others, Bernoulli 7, 2001)."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array

from hmcjax.errors import InputError
from hmcjax.mcmc.coordinates import (
    PARAMS,
    Coordinates,
    block_shape,
    diagonal_blocks,
    matrix_power,
    times,
)
from hmcjax.mcmc.distributions import Categorical
from hmcjax.mcmc.move import Context, Move
from hmcjax.mcmc.state import Proposal, State
from hmcjax.mcmc.target import Target

# The best step and rate for a Gaussian (Roberts, Gelman and Gilks, Ann. Appl. Probab. 7, 1997).
BEST_STEP, TARGET_RATE = 2.38, 0.25


class MultivariateWalk(Move):
    """A Gaussian step of several parameters of fixed dimension at once. It needs no gradient.

    It runs in coordinates that have no bounds. Warm-up adapts its covariance on each rung.

    Args:
        parameters: Names of continuous `params`. By default, all of them.
    """

    parameters: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(self, parameters: Sequence[str] | None = None) -> None:
        names = [parameters] if isinstance(parameters, str) else parameters
        self.parameters = None if names is None else tuple(names)

    def _coordinates(self, target: Target) -> Coordinates:
        parts = target.prior.params.parts
        every = [name for name, part in parts.items() if not isinstance(part, Categorical)]
        return Coordinates(target.prior, every if self.parameters is None else self.parameters)

    @property
    def target_rate(self) -> float:
        return TARGET_RATE

    def uniforms(self, target: Target) -> int:
        return self._coordinates(target).size

    def check(self, target: Target) -> None:
        if list(self._coordinates(target).charts) != [PARAMS]:
            raise InputError(
                "MultivariateWalk moves continuous params. For the values in slots, use "
                "RandomWalk or Hamiltonian."
            )

    def initial_metric(self, target: Target) -> dict[str, Array]:
        """A square root of the covariance, and the mean, in free coordinates."""
        centre, spread = self._coordinates(target).charts[PARAMS].centre_and_spread()
        return {
            "factor": diagonal_blocks(spread / 2),
            "mean": centre.reshape(block_shape(centre.size)),
        }

    def empty_moments(self, target: Target) -> Array:
        blocks, size = block_shape(self._coordinates(target).size)
        return jnp.zeros((blocks, 1 + size, 1 + size))

    def adapted_metric(self, metric: Any, moments: Any, gain: float) -> Any:
        moments = moments / np.maximum(moments[..., :1, :1], 1)
        shift, factor = moments[..., 1:, 0], metric["factor"]
        seen = moments[..., 1:, 1:] - shift[..., None] * shift[..., None, :]
        # Rounding in the sums must not leave a direction with no variance.
        seen += 1e-5 * moments[..., 1:, 1:] * np.eye(factor.shape[-1])
        covariance = (1 - gain) * factor @ factor.swapaxes(-1, -2) + gain * seen
        scale = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))[..., None]
        root = matrix_power(covariance / scale / scale.swapaxes(-1, -2), 0.5)
        return {"factor": scale * root, "mean": metric["mean"] + shift}

    def propose(self, context: Context, state: State, target: Target) -> Proposal:
        coordinates = self._coordinates(target)
        metric = self.initial_metric(target) if context.metric is None else context.metric
        size = context.scale * BEST_STEP / coordinates.size**0.5
        step = size * times(metric["factor"], ndtri(context.uniform)[None])
        point, log_jacobian = coordinates.moved(state.point, {PARAMS: step})
        chart = coordinates.charts[PARAMS]
        here = chart.coordinate(chart.packed(state.point.params))
        offset = here.reshape(metric["mean"].shape) - metric["mean"]
        row = jnp.concatenate([jnp.ones_like(offset[:, :1]), offset], -1)[:, None]
        row = jnp.where(jnp.isfinite(offset).all(), row, 0.0)
        return Proposal(point, log_jacobian, touched=(), measurement=row)
