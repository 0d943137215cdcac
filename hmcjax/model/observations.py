"""The data of all traces as one padded vector, and the distribution of its noise."""

import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hmcjax.mcmc.engine import log_student_peak
from hmcjax.physics.trace import Trace

FEWEST_PADDED_POINTS = 64
# One logarithm serves the product of this many of Student's terms. It overflows float32 only if
# they all lie 10⁵ times the noise from the data.
_TERMS_PER_LOG = 4


def padded_length(points: int) -> int:
    """The next of four sizes to an octave, so that traces of like length share compiled code."""
    points = max(points, FEWEST_PADDED_POINTS)
    step = 2 ** (points.bit_length() - 3)
    return points + -points % step


def _follows(trace: Trace) -> np.ndarray:
    """A gap of over two usual steps of τ, or any change of setting, starts a new sweep."""
    others = np.column_stack([trace.pulses, trace.field_gauss, trace.levels, trace.tilt_deg])
    steps = np.diff(trace.tau_us)
    usual = np.median(np.abs(steps)) if steps.size else 0.0
    adjacent = (steps >= 0) & (steps <= 2.5 * usual) & ~np.diff(others, axis=0).any(axis=1)
    return np.append(0.0, adjacent)


class Observations(eqx.Module):
    """Padding has zero weight. Signals are divided by `unit`, and have `origin` taken off."""

    signal: Float[Array, " point"]
    weight: Float[Array, " point"]  # the trace's median error bar over this point's
    follows: Float[Array, " point"]  # 1 where the point before is its neighbour in one sweep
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
        constant = float(np.log(weight / (unit[trace_of] * math.sqrt(math.tau))).sum())
        spare = (0, length - count.sum())
        columns = np.pad(signal, spare), np.pad(weight, spare)
        follows = np.pad(np.concatenate([_follows(trace) for trace in traces]), spare)
        membership = np.pad(np.eye(len(traces))[trace_of], (spare, (0, 0)))
        rest = np.pad(trace_of, spare, "edge"), membership, 1.0 * count, constant, heavy_tailed
        return cls(*columns, follows, *rest)  # type: ignore[arg-type]

    def per_point(self, values: Float[Array, " trace"]) -> Array:
        return values[0] if self.count.size == 1 else values[self.trace_of]

    def per_trace(self, values: Float[Array, " point"]) -> Float[Array, " trace"]:
        """Sums over the real points of each trace."""
        # XLA runs a product with ones several times faster on CPUs than a fused sum.
        return jnp.matmul(values, self.membership, precision=jax.lax.Precision.HIGHEST)

    def innovations(self, residual: Array, correlation: Array) -> Float[Array, " point"]:
        """What is new in each residual: less `correlation` times the one before."""
        return residual - self.per_point(correlation) * self.follows * jnp.pad(
            residual[:-1], (1, 0)
        )

    def misfit(
        self, noise: Array, dof: Array, correlation: Array | None = None
    ) -> Callable[[Array], Float[Array, ""]]:
        """The part of −log L that depends on the residuals, as a function of them."""

        def new(residual: Array) -> Array:
            return residual if correlation is None else self.innovations(residual, correlation)

        if not self.heavy_tailed:
            return lambda r: 0.5 * jnp.sum(self.per_trace((new(r) * self.weight) ** 2) / noise**2)
        spread, power = self.weight**2 * self.per_point(1 / (dof * noise**2)), (dof + 1) / 2
        if correlation is None or self.count.size > 1 or self.signal.size % _TERMS_PER_LOG:
            return lambda r: jnp.sum(power * self.per_trace(jnp.log(1 + new(r) ** 2 * spread)))

        # The default fit spends most of its time here. Slices vectorise on CPUs where a shift does
        # not, so the last slice starts one point early, and the first point takes that place.
        size, carried = self.signal.size // _TERMS_PER_LOG, correlation * self.follows
        starts = [1 + size * n for n in range(_TERMS_PER_LOG - 1)] + [self.signal.size - size]

        def folded(residual: Array) -> Float[Array, ""]:
            terms = []
            for start in starts:
                here, before = slice(start, start + size), slice(start - 1, start - 1 + size)
                terms.append(
                    spread[here] * (residual[here] - carried[here] * residual[before]) ** 2
                )
            terms[-1] = jnp.where(jnp.arange(size) > 0, terms[-1], spread[0] * residual[0] ** 2)
            return power[0] * jnp.log(math.prod(1 + term for term in terms)).sum()

        return folded

    def log_likelihood(
        self, residual: Array, noise: Array, dof: Array, correlation: Array | None = None
    ) -> Float[Array, ""]:
        """Gaussian, or Student's t with `dof` degrees of freedom, at the scale `noise`."""
        norm = (log_student_peak(dof) if self.heavy_tailed else 0.0) - jnp.log(noise)
        misfit = self.misfit(noise, dof, correlation)(residual)
        return self.constant + jnp.sum(self.count * norm) - misfit

    def precision(self, residual: Array, noise: Array, dof: Array) -> Float[Array, " point"]:
        """The weights of the Gaussian that touches the likelihood at these residuals."""
        precision = (self.weight * self.per_point(1 / noise)) ** 2
        if not self.heavy_tailed:
            return precision
        dof = self.per_point(dof)
        return precision * (dof + 1) / (dof + precision * residual**2)
