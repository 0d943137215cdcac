"""The data of all traces as one padded vector, and the distribution of its noise."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hmcjax.mcmc.likelihoods import log_student_peak
from hmcjax.physics.trace import Trace

FEWEST_PADDED_POINTS = 64


def padded_length(points: int) -> int:
    """The next of four sizes to an octave, so that traces of like length share compiled code."""
    points = max(points, FEWEST_PADDED_POINTS)
    step = 2 ** (points.bit_length() - 3)
    return points + -points % step


class Observations(eqx.Module):
    """Padding has zero weight. Signals are divided by `unit`, and have `origin` taken off."""

    signal: Float[Array, " point"]
    weight: Float[Array, " point"]  # the trace's median error bar over this point's
    log_tau: Float[Array, " point"]
    trace_of: Int[Array, " point"]
    membership: Float[Array, "point trace"]
    count: Float[Array, " trace"]
    constant: float  # of the log-likelihood, in the traces' own units
    heavy_tailed: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        traces: Sequence[Trace],
        origin: np.ndarray,
        unit: np.ndarray,
        length: int,
        heavy_tailed: bool,
    ) -> "Observations":
        count = np.array([len(trace) for trace in traces])
        trace_of = np.repeat(np.arange(len(traces)), count)
        signal = (np.concatenate([t.signal for t in traces]) - origin[trace_of]) / unit[trace_of]
        weight = np.concatenate(
            [np.ones(len(t)) if t.noise is None else np.median(t.noise) / t.noise for t in traces]
        )
        log_tau = np.log(np.maximum(np.concatenate([t.tau_us for t in traces]), 1e-30))
        constant = float(np.log(weight / (unit[trace_of] * math.sqrt(math.tau))).sum())
        spare = (0, length - count.sum())
        columns = np.pad(signal, spare), np.pad(weight, spare), np.pad(log_tau, spare, "edge")
        membership = np.pad(np.eye(len(traces))[trace_of], (spare, (0, 0)))
        rest = np.pad(trace_of, spare, "edge"), membership, 1.0 * count, constant, heavy_tailed
        return cls(*columns, *rest)  # type: ignore[arg-type]

    def per_point(self, values: Float[Array, " trace"]) -> Array:
        return values[0] if self.count.size == 1 else values[self.trace_of]

    def per_trace(self, values: Float[Array, " point"]) -> Float[Array, " trace"]:
        """Sums over the real points of each trace."""
        # XLA runs a product with ones several times faster on CPUs than a fused sum.
        return jnp.matmul(values, self.membership, precision=jax.lax.Precision.HIGHEST)

    def log_likelihood(self, residual: Array, noise: Array, dof: Array) -> Float[Array, ""]:
        """Gaussian, or Student's t with `dof` degrees of freedom, at the scale `noise`."""
        square, norm = (residual * self.weight) ** 2, -jnp.log(noise)
        if self.heavy_tailed:
            spread = self.per_point(1 / (dof * noise**2))
            misfit = (dof + 1) * self.per_trace(jnp.log(1 + square * spread))
            norm += log_student_peak(dof)
        else:
            misfit = self.per_trace(square) / noise**2
        return self.constant + jnp.sum(self.count * norm - 0.5 * misfit)

    def precision(self, residual: Array, noise: Array, dof: Array) -> Float[Array, " point"]:
        """The weights of the Gaussian that touches the likelihood at these residuals."""
        precision = (self.weight * self.per_point(1 / noise)) ** 2
        if not self.heavy_tailed:
            return precision
        dof = self.per_point(dof)
        return precision * (dof + 1) / (dof + precision * residual**2)
