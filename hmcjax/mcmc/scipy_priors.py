"""Frozen SciPy distributions as priors.

The densities are those of `jax.scipy.stats`. JAX has few quantile functions, so SciPy's is
tabulated once, and interpolated to about the precision of the arithmetic.
"""

import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array

from hmcjax.errors import InputError
from hmcjax.mcmc.distributions import Categorical, Distribution, LogUniform, Normal, Uniform

# The table's knots, in standard deviations of a Gaussian. They span every float64 uniform number.
SCORES = np.linspace(-8.5, 8.5, 1025)
MOST_INTEGERS = 100_000
LEAST_INTEGER_PROBABILITY = 1e-30  # float32 holds little below this


@functools.cache
def _log_densities() -> dict[str, Callable[..., Array]]:
    """By SciPy's name, at loc = 0 and scale = 1, as functions of x and the shape parameters."""
    from jax.scipy import stats

    direct = "beta cauchy chi2 expon gamma gennorm gumbel_l gumbel_r laplace logistic pareto t"
    log = jnp.log
    return {name: getattr(stats, name).logpdf for name in (*direct.split(), "truncnorm")} | {
        "halfcauchy": lambda x: stats.cauchy.logpdf(x) + log(2),
        "halfnorm": lambda x: stats.norm.logpdf(x) + log(2),
        "invgamma": lambda x, a: stats.gamma.logpdf(1 / x, a) - 2 * log(x),
        "lognorm": lambda x, s: stats.norm.logpdf(log(x), 0, s) - log(x),
        "loguniform": lambda x, a, b: -log(x * log(b / a)),
        "rayleigh": lambda x: log(x) - x**2 / 2,
        "weibull_min": lambda x, c: log(c) + (c - 1) * log(x) - x**c,
    }


def _arguments(frozen: Any) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """The shape parameters, loc and scale, broadcast together."""
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0} | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    *shapes, loc, scale = np.broadcast_arrays(*(np.asarray(given[name], float) for name in names))
    return [shape.copy() for shape in shapes], loc.copy(), scale.copy()


def _quantile_table(standard: Any, low: Any, high: Any, ndim: int) -> np.ndarray:
    """(2, knot, element): a smooth function of the quantile at each score, and its slope.

    The function is the logarithm of the distance to each finite bound, or else asinh.
    """
    from scipy import stats

    scores = SCORES.reshape(-1, *(1,) * ndim)
    tail = stats.norm.sf(np.abs(scores))
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):  # in the far tails
        x = np.where(scores < 0, standard.ppf(tail), standard.isf(tail))
        if low is None:
            value, slope = np.arcsinh(x), 1 / np.hypot(1, x)
        else:
            value, slope = np.log(np.maximum(x - low, 0)), 1 / (x - low)
        if high is not None:
            value, slope = value - np.log(np.maximum(high - x, 0)), slope + 1 / (high - x)
        slope = slope * np.exp(stats.norm.logpdf(scores) - standard.logpdf(x))
    # Beyond this the quantile rounds onto its bound, where a draw is rejected.
    limit = -np.log(np.finfo(float).tiny)
    slope = np.where(np.isfinite(slope) & (np.abs(value) < limit), slope, 0.0)
    table = np.stack([np.clip(value, -limit, limit), slope * (SCORES[1] - SCORES[0])])
    return table.reshape(2, SCORES.size, -1)


class FromScipy(Distribution):
    """A continuous SciPy distribution. `low` and `high` bound (x − loc) / scale, or are None."""

    family: str = eqx.field(static=True)
    shapes: list[np.ndarray]
    loc: np.ndarray
    scale: np.ndarray
    low: Any
    high: Any
    table: np.ndarray

    def __init__(self, frozen: Any, family: str) -> None:
        self.family = family
        self.shapes, self.loc, self.scale = _arguments(frozen)
        standard = frozen.dist(*self.shapes)
        ends = [np.broadcast_to(end, self.loc.shape).astype(float) for end in standard.support()]
        if any(np.isfinite(end).any() != np.isfinite(end).all() for end in ends):
            raise InputError(
                f"Some elements of this {family} are bounded where others are not. "
                "Give them as separate parameters."
            )
        low, high = (end if np.isfinite(end).all() else None for end in ends)
        if low is None and high is not None:  # the far tail of a Gaussian holds nothing
            low = np.minimum(high, 0) - 40
        self.low, self.high = low, high
        self.table = _quantile_table(standard, low, high, self.loc.ndim)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.loc.shape

    @property
    def support(self) -> tuple[Array | None, Array | None]:
        low, high = (x if x is None else self.loc + self.scale * x for x in (self.low, self.high))
        return low, high

    @property
    def bounds(self) -> tuple[Array, Array] | None:
        low, high = self.support
        return None if low is None or high is None else (low, high)

    @property
    def share_on_bounds(self) -> float:
        """The probability of a value that the arithmetic cannot tell from a bound."""
        from scipy import stats

        standard, total = getattr(stats, self.family)(*self.shapes), 0.0
        precision = np.finfo(jax.dtypes.canonicalize_dtype(float))
        for end, inwards, tail in ((self.low, 1, standard.cdf), (self.high, -1, standard.sf)):
            if end is not None:
                gap = precision.eps * np.abs(self.loc + self.scale * end) / self.scale
                total += np.sum(tail(end + inwards * np.maximum(gap, precision.tiny)))
        return float(total)

    def log_prob(self, value: Array) -> Array:
        x = (value - self.loc) / self.scale
        found = _log_densities()[self.family](x, *self.shapes) - jnp.log(self.scale)
        inside = jnp.isfinite(found)
        if self.low is not None:
            inside &= x > self.low
        if self.high is not None:
            inside &= x < self.high
        return jnp.where(inside, found, -jnp.inf)

    def quantile(self, uniform: Array) -> Array:
        # Counted from the middle knot, where float32 is finest.
        middle, place = SCORES.size // 2, ndtri(uniform) / float(SCORES[1] - SCORES[0])
        knot = jnp.clip(jnp.floor(place), -middle, middle - 1)
        t, row = place - knot, knot.astype(jnp.int32) + middle
        table, column = jnp.asarray(self.table), np.arange(self.table.shape[-1])
        column = column.reshape(self.shape) if column.size > 1 else np.zeros(self.shape, int)
        (y0, slope0), (y1, slope1) = table[:, row, column], table[:, row + 1, column]
        rise = y1 - y0  # a cubic Hermite segment
        y = y0 + t * rise + t * (1 - t) * ((1 - t) * (slope0 - rise) - t * (slope1 - rise))
        if self.low is None:
            x = jnp.sinh(y)
        elif self.high is None:
            x = self.low + jnp.exp(y)
        else:
            x = self.low + (self.high - self.low) * jax.nn.sigmoid(y)
        return self.loc + self.scale * x


class Integers(Categorical):
    """A discrete SciPy distribution, over the whole numbers from `first` that have any weight."""

    first: int = eqx.field(static=True)

    def __init__(self, frozen: Any) -> None:
        low, high = frozen.support()
        # Tails are followed far, since data can pull a parameter well outside its prior's bulk.
        reach = MOST_INTEGERS + 1
        centre = np.clip(np.nan_to_num(frozen.mean(), posinf=low), low, high)
        numbers = np.arange(int(max(low, centre - reach)), int(min(high, centre + reach)) + 1)
        weights = frozen.pmf(numbers)
        kept = np.flatnonzero(weights > LEAST_INTEGER_PROBABILITY)
        if not 0 < kept.size <= MOST_INTEGERS or abs(weights.sum() - 1) > 1e-6:
            raise InputError(
                f"This discrete prior does not lie on {MOST_INTEGERS:,} or fewer neighbouring "
                "whole numbers. Narrow it, or use a continuous one."
            )
        weights = np.maximum(weights[kept[0] : kept[-1] + 1], LEAST_INTEGER_PROBABILITY)
        super().__init__(weights.size, weights)
        self.first = int(numbers[kept[0]])

    def log_prob(self, value: Array) -> Array:
        return super().log_prob(value - self.first)

    def quantile(self, uniform: Array) -> Array:
        return super().quantile(uniform) + self.first


def is_scipy(prior: object) -> bool:
    """Whether `prior` comes from `scipy.stats`, supported or not."""
    return any(kind.__module__.startswith("scipy.stats") for kind in type(prior).__mro__)


def as_distribution(name: str, prior: Any) -> Distribution:
    """`prior` as the sampler takes it. `name` is the parameter's, for errors."""
    if isinstance(prior, Distribution):
        return prior
    if not is_scipy(prior):
        raise InputError(
            f"The prior of {name} is {prior!r}. Give one such as Uniform(0, 1) or "
            "scipy.stats.gamma(2)."
        )
    family = getattr(getattr(prior, "dist", None), "name", None)
    family = "loguniform" if family == "reciprocal" else family
    discrete = family is not None and hasattr(prior.dist, "pmf")
    supported = sorted({*_log_densities(), "norm", "uniform"})
    if not discrete and family not in supported:
        raise InputError(
            f"The prior of {name} is SciPy's {family or type(prior).__name__}, which is not "
            f"supported. Give a frozen one, such as scipy.stats.gamma(2), of {', '.join(supported)}"
            ", or of any discrete distribution of one number. For another density, or a joint "
            "one, give a broad prior here and the rest in log_prior."
        )
    if np.isnan(prior.support()).any():
        raise InputError(
            f"The prior of {name} is {family} with the arguments {prior.args} and {prior.kwds}, "
            "which SciPy does not allow. Check that its scale and shapes are above zero."
        )
    if discrete:
        if np.ndim(prior.mean()):
            raise InputError(f"The discrete prior of {name} has arrays as arguments. Give numbers.")
        return Integers(prior)
    _, loc, scale = _arguments(prior)
    if family == "norm":
        return Normal(loc, scale)
    if family == "uniform":
        return Uniform(*prior.support())
    if family == "loguniform" and not loc.any():
        return LogUniform(*prior.support())
    return FromScipy(prior, str(family))


def as_distributions(priors: Mapping[str, Any] | None) -> dict[str, Distribution]:
    """Each of the named `priors` as the sampler takes it."""
    return {name: as_distribution(name, prior) for name, prior in dict(priors or {}).items()}
