"""How data scatter about a prediction. Each is normalised, so that evidences can be compared."""

import abc
import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Array
from numpy.typing import ArrayLike

from hmcjax.errors import InputError
from hmcjax.mcmc.distributions import Categorical, Distribution, Normal
from hmcjax.mcmc.scipy_priors import FromScipy, as_distribution, is_scipy

# (data, prediction, parameters of fixed dimension) → log-likelihood, in total or of each point.
LogLikelihood = Callable[[Array, Array, dict[str, Array]], Array]


def _positive(name: str, value: Any) -> np.ndarray | Distribution:
    if isinstance(value, Distribution) or is_scipy(value):
        prior = as_distribution(name, value)
        low = prior.support[0]
        unbounded = low is None and isinstance(prior, Normal | FromScipy)
        if unbounded or isinstance(prior, Categorical) or (low is not None and np.min(low) < 0):
            raise InputError(
                f"{name} is positive and continuous, which this prior of "
                f"{getattr(prior, 'family', type(prior).__name__)} is not. "
                "Use LogUniform(low, high)."
            )
        return prior
    array = np.asarray(value, float)
    if not (np.isfinite(array) & (array > 0)).all():
        raise InputError(f"{name} is {value}, but must be finite and above zero, or a prior.")
    return array


def log_student_peak(dof: Array) -> Array:
    """log Γ((ν+1)/2) − log Γ(ν/2) − ½ log(ν/2), whose terms would cancel in float32. For ν ≥ 2."""
    x = 1 / (dof + 2)
    series = x * (-1 / 4 + x**2 * (1 / 24 + x**2 * (-1 / 20 + x**2 * 17 / 112)))
    return series + 0.5 * jnp.log1p(-1 / (dof + 1) ** 2)


def student_t_log_density(residual: Array, noise: Array, dof: Array) -> Array:
    """The normalised log density of Student's t, accurate in float32 for any `dof`.

    Args:
        residual: Data minus prediction.
        noise: The scale, in the units of the residual.
        dof: The degrees of freedom, above zero. Large values give a Gaussian.

    Returns:
        One value for each residual.
    """
    # Γ's recurrence brings any ν into the range of the series.
    peak = log_student_peak(dof + 2) + 0.5 * jnp.log(dof / (dof + 1) * (dof + 2) / (dof + 1))
    misfit = (dof + 1) * jnp.log1p((residual / noise) ** 2 / dof)
    return peak - 0.5 * misfit - jnp.log(math.tau**0.5 * noise)


class Likelihood(eqx.Module):
    """A field that holds a prior becomes a parameter of that name."""

    @abc.abstractmethod
    def __call__(self, data: Array, prediction: Array, params: dict[str, Array]) -> Array: ...

    @property
    def priors(self) -> dict[str, Distribution]:
        return {name: v for name, v in vars(self).items() if isinstance(v, Distribution)}

    def check(self, data: np.ndarray) -> None:
        """Raise InputError if the likelihood does not suit `data`."""
        for name, value in vars(self).items():
            shape = () if name == "whitening" else value.shape
            pairs = zip(shape[::-1], data.shape[::-1], strict=False)
            if len(shape) > data.ndim or any(own not in (1, wanted) for own, wanted in pairs):
                raise InputError(
                    f"{name} has shape {shape}, but the data have {data.shape}. "
                    "Give one value, or one for each point."
                )

    def _value(self, name: str, params: dict[str, Array]) -> Array:
        return params[name] if name in self.priors else getattr(self, name)


def _whitening(covariance: ArrayLike) -> np.ndarray:
    """The inverse of the Cholesky factor, which turns correlated errors into independent ones."""
    matrix = np.asarray(covariance, float)
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or not np.isfinite(matrix).all():
        raise InputError(
            f"covariance has shape {matrix.shape}, but must be a square matrix of finite numbers. "
            "For independent errors, give their standard deviations as noise."
        )
    try:
        factor = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        factor = None
    if factor is None or np.abs(matrix - matrix.T).max() > 1e-6 * np.abs(matrix).max():
        raise InputError(
            "covariance must be symmetric and positive definite. If it is singular, add the "
            "variance of each point's own noise to its diagonal."
        )
    return np.linalg.inv(factor)


class Gaussian(Likelihood):
    """Gaussian errors.

    Args:
        noise: Their standard deviation: a number, one for each point, or a prior, which makes it
            the parameter `noise`.
        covariance: For correlated errors, a matrix over the flattened data. A `noise` given too
            multiplies the errors, so a prior on it infers their overall size.

    Example:
        >>> correlated = Gaussian(covariance=[[1.0, 0.5], [0.5, 1.0]])
    """

    noise: np.ndarray | Distribution
    whitening: np.ndarray | None

    def __init__(
        self, noise: ArrayLike | Distribution | None = None, *, covariance: ArrayLike | None = None
    ) -> None:
        if noise is None and covariance is None:
            raise InputError("Gaussian needs a noise, a prior for it, or a covariance.")
        self.noise = _positive("noise", 1.0 if noise is None else noise)
        self.whitening = None if covariance is None else _whitening(covariance)

    def check(self, data: np.ndarray) -> None:
        super().check(data)
        if self.whitening is not None and len(self.whitening) != data.size:
            raise InputError(
                f"covariance has shape {self.whitening.shape}, but the data have {data.size} "
                "points. Give one row and one column for each."
            )

    def __call__(self, data: Array, prediction: Array, params: dict[str, Array]) -> Array:
        noise = self._value("noise", params)
        residual, log_norm = (data - prediction) / noise, jnp.log(math.tau**0.5 * noise)
        if self.whitening is not None:
            white = jnp.matmul(self.whitening, residual.ravel(), precision="highest")
            residual = white.reshape(data.shape)
            log_norm -= jnp.log(jnp.diagonal(self.whitening)).reshape(data.shape)
        return -0.5 * residual**2 - log_norm


class StudentT(Likelihood):
    """Errors with heavy tails, for data with outliers.

    Args:
        noise: Their scale: a number, one for each point, or a prior.
        dof: The degrees of freedom, or a prior. Fewer give heavier tails.
    """

    noise: np.ndarray | Distribution
    dof: np.ndarray | Distribution

    def __init__(
        self, noise: ArrayLike | Distribution, dof: ArrayLike | Distribution = 4.0
    ) -> None:
        self.noise, self.dof = _positive("noise", noise), _positive("dof", dof)

    def __call__(self, data: Array, prediction: Array, params: dict[str, Array]) -> Array:
        dof, noise = self._value("dof", params), self._value("noise", params)
        return student_t_log_density(data - prediction, noise, dof)


class Poisson(Likelihood):
    """Counts whose expected values are the prediction. A negative one has zero likelihood."""

    def check(self, data: np.ndarray) -> None:
        wrong = data[(data < 0) | (data != np.round(data))]
        if wrong.size:
            raise InputError(
                f"Poisson data are whole counts from 0 up, but these include {wrong[0]}. "
                "Give the raw counts, or use Gaussian."
            )

    def __call__(self, data: Array, prediction: Array, params: dict[str, Array]) -> Array:
        # Taken relative to a perfect fit, or float32 loses the differences at large counts.
        seen = jnp.maximum(data, 1)
        excess = (prediction - seen) / seen
        log_ratio = jnp.where(excess > -0.5, jnp.log1p(excess), jnp.log(prediction / seen))
        misfit = jnp.where(data > 0, data * (log_ratio - excess), -prediction)
        stirling = -0.5 * jnp.log(math.tau * seen) - 1 / (12 * seen) + 1 / (360 * seen**3)
        perfect = jnp.where(data > 30, stirling, xlogy(data, data) - data - gammaln(data + 1))
        return jnp.where(prediction < 0, -jnp.inf, misfit + perfect)


class DataSets(Likelihood):
    """Named data sets, each with its own likelihood. An inferred noise is called `set_noise`."""

    each: dict[str, LogLikelihood]

    def _own_priors(self, name: str) -> dict[str, Distribution]:
        own = self.each[name]
        return own.priors if isinstance(own, Likelihood) else {}

    @property
    def priors(self) -> dict[str, Distribution]:
        return {f"{s}_{name}": p for s in self.each for name, p in self._own_priors(s).items()}

    def check(self, data: Any) -> None:
        if not isinstance(data, Mapping) or set(data) != set(self.each):
            raise InputError(
                f"The likelihoods are for {list(self.each)}, so the data must be a dict with "
                "those names."
            )
        for name, own in self.each.items():
            if isinstance(own, Likelihood):
                own.check(data[name])

    def __call__(self, data: Any, prediction: Any, params: dict[str, Array]) -> Array:
        total = jnp.zeros(())
        for name, own in self.each.items():
            local = {key: params[f"{name}_{key}"] for key in self._own_priors(name)}
            total += total_log_likelihood(own, data[name], prediction[name], params | local)
        return total


def total_log_likelihood(
    likelihood: LogLikelihood, data: Any, prediction: Any, params: dict[str, Array]
) -> Array:
    """The sum over the points, or InputError if the likelihood returns another shape."""
    terms = likelihood(jax.tree.map(jnp.asarray, data), prediction, params)
    if not isinstance(data, Mapping) and jnp.shape(terms) != data.shape[: jnp.ndim(terms)]:
        raise InputError(
            f"The likelihood returns shape {jnp.shape(terms)}, but must return one number, or one "
            f"for each point of the data's shape {data.shape}."
        )
    return jnp.sum(terms, dtype=float)
