"""A user's inverse problem: a forward model, data, a likelihood and priors."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from hmcjax.errors import InputError
from hmcjax.mcmc.devices import devices
from hmcjax.mcmc.distributions import Distribution
from hmcjax.mcmc.likelihoods import Likelihood, LogLikelihood
from hmcjax.mcmc.prior import Independent, Prior
from hmcjax.mcmc.run import require_whole
from hmcjax.mcmc.slots import Slots
from hmcjax.mcmc.starts import starting_points
from hmcjax.mcmc.state import Point
from hmcjax.mcmc.target import Target

RESERVED_NAMES = ("k", "model", "log_likelihood", "chain", "draw", "slot")
ALWAYS_EMPTY = (1.0, 0.0)  # the prior on the count of a model with no slots


def as_arrays(inputs: Any) -> Any:
    """Arrays are traced, so that other values of the same shape compile nothing."""
    return jax.tree.map(np.asarray, inputs, is_leaf=lambda leaf: isinstance(leaf, list))


def _checked_data(data: ArrayLike) -> np.ndarray:
    if np.iscomplexobj(data):
        raise InputError("The data are complex. Stack their real and imaginary parts.")
    array = np.array(data, float)
    if array.size == 0:
        raise InputError("The data are empty. Give at least one point.")
    if not np.isfinite(array).all():
        raise InputError(
            f"{np.sum(~np.isfinite(array))} of the {array.size} data are NaN or infinite. "
            "Leave those points out."
        )
    return array


def _check_priors(slots: Mapping[str, Any], *others: Mapping[str, Any]) -> None:
    priors = [pair for group in (slots, *others) for pair in group.items()]
    names = [name for name, _ in priors]
    for name, prior in priors:
        if not isinstance(name, str) or not name.isidentifier() or name in RESERVED_NAMES:
            raise InputError(
                f"A parameter cannot be named {name!r}. "
                f"Use a Python identifier other than {', '.join(RESERVED_NAMES)}."
            )
        if names.count(name) > 1:
            raise InputError(f"{name} is named twice among slots, params and the likelihood.")
        if not isinstance(prior, Distribution):
            raise InputError(f"The prior of {name} is {prior!r}. Give one such as Uniform(0, 1).")
        if name in slots and not prior.proper:
            raise InputError(
                f"The prior of the slot parameter {name} is improper, so the number of items "
                "would have no posterior. Give it bounds or a width."
            )


def _count_weights(has_slots: bool, capacity: int | None, count: Any) -> ArrayLike:
    if not has_slots:
        if capacity is not None or count is not None:
            raise InputError("capacity and count describe slots. Give `slots` too, or neither.")
        return ALWAYS_EMPTY
    if count is None or hasattr(count, "pmf"):
        if capacity is None:
            raise InputError("A model with slots needs `capacity`, the most items it may hold.")
        require_whole("capacity", capacity, 1)
        return np.ones(capacity + 1) if count is None else count.pmf(np.arange(capacity + 1))
    if capacity is not None and np.shape(count) != (capacity + 1,):
        raise InputError(
            f"count has shape {np.shape(count)}, but needs {capacity + 1} weights: one for each k "
            "from 0 to the capacity."
        )
    return count


class Model(Target):
    """An inverse problem with an unknown number of items, or with none.

    Args:
        forward: `forward(point, inputs)` predicts the data, in JAX. `point.params[name]` is a
            parameter of fixed dimension. `point.slots[name]` has one value for each slot, of which
            only those in `point.slots.mask` count, in no order.
        data: An array of any shape.
        likelihood: `Gaussian`, `StudentT`, `Poisson`, or a function `(data, prediction, params)`
            that returns the log-likelihood, in total or of each point.
        inputs: An array, or a tuple or dict of them, such as the times of measurement.
        params: The prior of each parameter of fixed dimension.
        slots: The prior of each value that an item has.
        capacity: The most items that there may be.
        count: The prior on their number k: uniform by default, or a weight for each k from 0, or
            a distribution such as `scipy.stats.poisson(3)`, which is cut off at the capacity.
    """

    forward: Callable[[Point, Any], Array]
    data: np.ndarray
    likelihood: LogLikelihood
    inputs: Any
    prior: Prior
    slot_names: tuple[str, ...] = eqx.field(static=True)  # in the order given

    def __init__(
        self,
        forward: Callable[[Point, Any], Array],
        data: ArrayLike,
        likelihood: LogLikelihood,
        *,
        inputs: Any = None,
        params: Mapping[str, Distribution] | None = None,
        slots: Mapping[str, Distribution] | None = None,
        capacity: int | None = None,
        count: Any = None,
    ) -> None:
        if not callable(forward):
            raise InputError(f"forward must be a function of (point, inputs), but is {forward!r}.")
        if not callable(likelihood) or isinstance(likelihood, type):
            raise InputError(
                f"likelihood is {likelihood!r}. Give one such as Gaussian(noise=0.1), or a "
                "function of (data, prediction, params)."
            )
        self.forward, self.data, self.likelihood = forward, _checked_data(data), likelihood
        slots, params, nuisance = dict(slots or {}), dict(params or {}), {}
        if isinstance(likelihood, Likelihood):
            likelihood.check(self.data)
            nuisance = likelihood.priors
        _check_priors(slots, params, nuisance)
        weights = _count_weights(bool(slots), capacity, count)
        self.prior = Prior(weights, Independent(slots), params | nuisance)
        self.inputs, self.slot_names = as_arrays(inputs), tuple(slots)

    def __check_init__(self) -> None:
        devices()  # the forward model may start JAX, after which cores cannot be made devices
        eqx.filter_eval_shape(Model._trace, self)

    def _trace(self) -> None:
        item, capacity = self.prior.item, self.prior.capacity
        values = jax.vmap(item.draw)(jnp.full((capacity, item.uniforms), 0.5))
        params = self.prior.params.draw(jnp.full(self.prior.params.uniforms, 0.5))
        slots = Slots(values, jnp.arange(capacity, dtype=jnp.int32), jnp.zeros((), jnp.int32))
        try:
            prediction = self.predict(Point(slots, params))
        except KeyError as error:
            raise InputError(
                f"The forward model asks for {error}, but point.params has {sorted(params)} and "
                f"point.slots has {sorted(values)}."
            ) from error
        except jax.errors.JAXTypeError as error:
            raise InputError(
                "JAX cannot trace the forward model. Use jax.numpy in place of numpy, and "
                "jnp.where in place of `if`."
            ) from error
        except jax.errors.NonConcreteBooleanIndexError as error:
            raise InputError(
                "The forward model indexes with a mask, which JAX cannot trace. "
                "Use jnp.where(point.slots.mask, terms, 0)."
            ) from error
        if prediction.shape != self.data.shape:
            raise InputError(
                f"The forward model returns shape {prediction.shape}, but the data have shape "
                f"{self.data.shape}. Return one value for each point, summed over the slots."
            )
        if jnp.iscomplexobj(prediction):
            raise InputError("The forward model returns complex values. Take their real part.")
        shape = jnp.shape(self.likelihood(jnp.asarray(self.data), prediction, params))
        if shape != self.data.shape[: len(shape)]:
            raise InputError(
                f"The likelihood returns shape {shape}, but must return one number, or one for "
                f"each point of the data's shape {self.data.shape}."
            )

    def predict(self, point: Point, inputs: Any = None) -> Array:
        """The forward model at `point`, for the model's own inputs unless others are given."""
        return jnp.asarray(self.forward(point, self.inputs if inputs is None else inputs))

    def start(self, rng: np.random.Generator, replicas: int) -> Point:
        return starting_points(self, rng, replicas)

    def evaluate(self, point: Point) -> tuple[Float[Array, ""], None]:
        terms = self.likelihood(jnp.asarray(self.data), self.predict(point), point.params)
        return jnp.sum(terms, dtype=float), None
