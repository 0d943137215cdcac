"""Priors for single parameters."""

import abc
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array
from numpy.typing import ArrayLike

from hmcjax.errors import InputError
from hmcjax.mcmc.slots import uniform_index


class Distribution(eqx.Module):
    """Independent elements of shape `shape`. Subclass it with `log_prob` and `quantile`."""

    @abc.abstractmethod
    def log_prob(self, value: Array) -> Array:
        """The normalised log density of each element, −inf outside the support."""

    @abc.abstractmethod
    def quantile(self, uniform: Array) -> Array:
        """The inverse CDF, which turns uniform numbers in (0, 1) into draws."""

    @property
    def shape(self) -> tuple[int, ...]:
        return ()

    @property
    def bounds(self) -> tuple[Array, Array] | None:
        """The finite interval into which a random walk is reflected, if there is one."""
        return None

    @property
    def support(self) -> tuple[Array | None, Array | None]:
        """The least and the greatest value, each None if it is infinite."""
        return self.bounds or (None, None)

    @property
    def proper(self) -> bool:
        """Whether the density integrates to 1."""
        return True


def _pair(first: ArrayLike, second: ArrayLike) -> tuple[Array, Array]:
    a, b = np.broadcast_arrays(np.asarray(first, float), np.asarray(second, float))
    return a.copy(), b.copy()  # type: ignore[return-value]


class Uniform(Distribution):
    """Uniform between `low` and `high`, which may be arrays."""

    low: Array
    high: Array

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        self.low, self.high = _pair(low, high)
        if not (np.isfinite([self.low, self.high]).all() and (self.low < self.high).all()):
            raise InputError(
                f"{type(self).__name__} needs finite bounds with low < high, "
                f"but got {self.low} and {self.high}."
            )

    def log_prob(self, value: Array) -> Array:
        inside = (value >= self.low) & (value <= self.high)
        return jnp.where(inside, -jnp.log(self.high - self.low), -jnp.inf)

    def quantile(self, uniform: Array) -> Array:
        return jnp.minimum(self.low + uniform * (self.high - self.low), self.high)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.low.shape

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self.low, self.high


class LogUniform(Uniform):
    """Uniform in the logarithm between `low` and `high`: for a scale known only roughly."""

    def __check_init__(self) -> None:
        if not (self.low > 0).all():
            raise InputError(f"LogUniform needs low > 0, but got {self.low}.")

    def log_prob(self, value: Array) -> Array:
        inside = (value >= self.low) & (value <= self.high)
        return jnp.where(inside, -jnp.log(value * jnp.log(self.high / self.low)), -jnp.inf)

    def quantile(self, uniform: Array) -> Array:
        return jnp.clip(self.low * (self.high / self.low) ** uniform, self.low, self.high)


class Normal(Distribution):
    """Gaussian with the given `mean` and standard deviation `sd`, which may be arrays."""

    mean: Array
    sd: Array

    def __init__(self, mean: ArrayLike, sd: ArrayLike) -> None:
        self.mean, self.sd = _pair(mean, sd)
        if not (np.isfinite([self.mean, self.sd]).all() and (self.sd > 0).all()):
            raise InputError(
                f"{type(self).__name__} needs a finite mean and sd > 0, "
                f"but got {self.mean} and {self.sd}."
            )

    def log_prob(self, value: Array) -> Array:
        return -0.5 * ((value - self.mean) / self.sd) ** 2 - jnp.log(math.tau**0.5 * self.sd)

    def quantile(self, uniform: Array) -> Array:
        return self.mean + self.sd * ndtri(uniform)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mean.shape


class Flat(Normal):
    """Improper: constant on the whole line. Chains start near `mean`, within about `sd`."""

    def __init__(self, mean: ArrayLike = 0.0, sd: ArrayLike = 1.0) -> None:
        super().__init__(mean, sd)

    def log_prob(self, value: Array) -> Array:
        return jnp.where(jnp.isfinite(value), 0.0, -jnp.inf)

    @property
    def proper(self) -> bool:
        return False


class Categorical(Distribution):
    """An index below `size`, uniform or in proportion to `weights`.

    As a slot parameter with `exclusive`, no two items share an index.
    """

    size: int = eqx.field(static=True)
    weights: Array | None
    exclusive: bool = eqx.field(static=True)

    def __init__(
        self, size: int, weights: ArrayLike | None = None, *, exclusive: bool = False
    ) -> None:
        if not isinstance(size, int | np.integer) or size < 1:
            raise InputError(f"Categorical needs a whole size of 1 or more, but got {size!r}.")
        given = np.ones(size) if weights is None else np.asarray(weights, float)
        if given.shape != (size,) or not (np.isfinite(given) & (given > 0)).all():
            raise InputError(f"Categorical needs {size} finite weights above zero: got {given}.")
        self.size, self.exclusive = int(size), exclusive
        self.weights = None if (given == given[0]).all() else given / given.sum()

    def log_prob(self, value: Array) -> Array:
        inside = (value >= 0) & (value < self.size)
        if self.weights is None:
            return jnp.where(inside, -math.log(self.size), -jnp.inf)
        return jnp.where(inside, jnp.log(jnp.asarray(self.weights)[value]), -jnp.inf)

    def quantile(self, uniform: Array) -> Array:
        if self.weights is None:
            return uniform_index(uniform, self.size)
        index = jnp.searchsorted(jnp.cumsum(self.weights), uniform)
        return jnp.minimum(index, self.size - 1).astype(jnp.int32)
