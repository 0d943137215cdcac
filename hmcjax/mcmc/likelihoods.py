"""How data scatter about a prediction. Each is normalised, so that evidences can be compared."""

import abc
import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Array
from numpy.typing import ArrayLike

from hmcjax.errors import InputError
from hmcjax.mcmc.distributions import Categorical, Distribution, Normal

# (data, prediction, parameters of fixed dimension) → log-likelihood, in total or of each point.
LogLikelihood = Callable[[Array, Array, dict[str, Array]], Array]


def _positive(name: str, value: ArrayLike | Distribution) -> np.ndarray | Distribution:
    if isinstance(value, Distribution):
        bounds = value.bounds
        if isinstance(value, Normal | Categorical) or (bounds and np.min(bounds[0]) < 0):
            raise InputError(
                f"{name} is positive and continuous, which a prior of {type(value).__name__} "
                "like this one is not. Use LogUniform(low, high)."
            )
        return value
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
        for name, value in vars(self).items():
            shape = value.shape
            pairs = zip(shape[::-1], data.shape[::-1], strict=False)
            if len(shape) > data.ndim or any(own not in (1, wanted) for own, wanted in pairs):
                raise InputError(
                    f"{name} has shape {shape}, but the data have {data.shape}. "
                    "Give one value, or one for each point."
                )

    def _value(self, name: str, params: dict[str, Array]) -> Array:
        return params[name] if name in self.priors else getattr(self, name)


class Gaussian(Likelihood):
    """Independent errors of standard deviation `noise`: a number, an array or a prior."""

    noise: np.ndarray | Distribution

    def __init__(self, noise: ArrayLike | Distribution) -> None:
        self.noise = _positive("noise", noise)

    def __call__(self, data: Array, prediction: Array, params: dict[str, Array]) -> Array:
        noise = self._value("noise", params)
        return -0.5 * ((data - prediction) / noise) ** 2 - jnp.log(math.tau**0.5 * noise)


class StudentT(Likelihood):
    """Errors of scale `noise` with heavy tails, for data with outliers. `dof` may be a prior."""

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
