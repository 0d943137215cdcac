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
from hmcjax.mcmc.kinds import Kind, count_weights
from hmcjax.mcmc.likelihoods import DataSets, Likelihood, LogLikelihood, total_log_likelihood
from hmcjax.mcmc.prior import Independent, Prior
from hmcjax.mcmc.scipy_priors import FromScipy, as_distributions
from hmcjax.mcmc.slots import Slots
from hmcjax.mcmc.starts import starting_points
from hmcjax.mcmc.state import Point, Proposal, State
from hmcjax.mcmc.target import Target
from hmcjax.mcmc.totals import OverItems

RESERVED_NAMES = ("k", "model", "log_likelihood", "chain", "draw", "slot")
MOST_ON_BOUNDS = 1e-3  # of an item's prior: each item's odds are off by this share
ALWAYS_EMPTY = (1.0, 0.0)  # the prior on the count of a model with no slots


def as_arrays(inputs: Any) -> Any:
    """Arrays are traced, so that other values of the same shape compile nothing."""
    return jax.tree.map(np.asarray, inputs, is_leaf=lambda leaf: isinstance(leaf, list))


def _checked_data(data: Any) -> Any:
    if isinstance(data, Mapping):
        if not data or not all(isinstance(name, str) and name.isidentifier() for name in data):
            raise InputError(f"Name each data set by a Python identifier: got {list(data)}.")
        return {name: _checked_data(values) for name, values in data.items()}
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
        if name in slots and not prior.proper:
            raise InputError(
                f"The prior of the slot parameter {name} is improper, so the number of items "
                "would have no posterior. Give it bounds or a width."
            )
        lost = prior.share_on_bounds if name in slots and isinstance(prior, FromScipy) else 0.0
        if lost > MOST_ON_BOUNDS:
            raise InputError(
                f"{lost:.1%} of the prior of the slot parameter {name} rounds onto its bound, "
                "which would bias the number of items. Give it a larger shape, put its bound at "
                "0, or turn on jax_enable_x64."
            )


def _checked_kinds(kinds: Mapping[str, Kind] | None) -> dict[str, Kind]:
    for name, kind in dict(kinds or {}).items():
        if not (isinstance(name, str) and name.isidentifier() and isinstance(kind, Kind)):
            raise InputError(
                f"kinds maps identifiers to Kind(slots, capacity), but has {name!r}: {kind!r}."
            )
        _check_priors(kind.slots)
    return dict(kinds or {})


def _checked_likelihood(likelihood: Any, data: Any) -> LogLikelihood:
    for own in likelihood.values() if isinstance(likelihood, Mapping) else [likelihood]:
        if not callable(own) or isinstance(own, type):
            raise InputError(
                f"likelihood is {own!r}. Give one such as Gaussian(noise=0.1), or a "
                "function of (data, prediction, params)."
            )
    if isinstance(likelihood, Mapping):
        likelihood = DataSets(dict(likelihood))
    elif isinstance(likelihood, Likelihood) and isinstance(data, Mapping):
        likelihood = DataSets(dict.fromkeys(data, likelihood))
    if isinstance(likelihood, Likelihood):
        likelihood.check(data)
    return likelihood


def check_prediction(what: str, prediction: Any, data: Any, likelihood: LogLikelihood) -> None:
    """Raise InputError unless the likelihood can take what the function `what` returned."""
    if isinstance(likelihood, DataSets):
        if not isinstance(prediction, Mapping) or set(prediction) != set(data):
            raise InputError(f"{what} must return a dict with an array for each of {list(data)}.")
        for name, own in likelihood.each.items():
            check_prediction(f"{what}, for {name},", prediction[name], data[name], own)
    elif isinstance(prediction, tuple | Mapping) or isinstance(data, Mapping):
        if isinstance(likelihood, Likelihood):
            raise InputError(f"{what} must return one array, of the data's shape {data.shape}.")
    elif prediction.shape != data.shape:
        raise InputError(
            f"{what} returns shape {prediction.shape}, but the data have shape "
            f"{data.shape}. Return one value for each point, summed over the slots."
        )
    elif jnp.iscomplexobj(prediction):
        raise InputError(f"{what} returns complex values. Take their real part.")


class _Untraced:
    """Holds a function that runs outside JAX, which must neither hash it nor look inside it."""

    def __init__(self, function: Callable[[Point, Any], Any]) -> None:
        self.function = function

    def __call__(self, point: Point, inputs: Any) -> Any:
        return self.function(point, inputs)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Untraced) and other.function is self.function

    def __hash__(self) -> int:
        return id(self.function)


class Model(Target):
    """An inverse problem with an unknown number of items, or with none.

    A prior is a `Distribution` or a frozen SciPy one, such as `scipy.stats.gamma(2, scale=3)`.

    Args:
        forward: `forward(point, inputs)` predicts the data, in JAX. `point.params[name]` is a
            parameter of fixed dimension. `point.slots[name]` has one value for each slot, of which
            only those in `point.slots.mask` count, in no order. A `Sum` or a `Product` is faster.
        data: An array of any shape, or a dict of data sets, for which `forward` returns a dict.
        likelihood: `Gaussian`, `StudentT`, `Poisson`, or a function `(data, prediction, params)`
            that returns the log-likelihood, in total or of each point. Such a function may take a
            tuple or dict as the prediction. For data sets, a dict of likelihoods.
        inputs: An array, or a tuple or dict of them, such as the times of measurement.
        params: The prior of each parameter of fixed dimension.
        slots: The prior of each value that an item has.
        capacity: The most items that there may be.
        count: The prior on their number k: uniform by default, or a weight for each k from 0, or
            a distribution such as `scipy.stats.poisson(3)`, which is cut off at the capacity.
        kinds: For several kinds of item, a `Kind` by name. Their slots are `point.kinds[name]`.
        log_prior: `log_prior(point)` is added to the log of the priors given, and is never
            tempered. It states joint and hierarchical terms, and constraints as −inf.
        surrogate: A cheap approximation to `forward`, in JAX. `forward` may then be any Python
            function, and is given NumPy arrays. It is called once for each draw, and the posterior
            is still its own.

    Example:
        >>> from scipy import stats
        >>> from hmcjax import mcmc
        >>> model = mcmc.Model(
        ...     lambda point, time: jnp.exp(-point.params["rate"] * time),
        ...     [1.0, 0.6, 0.4],
        ...     mcmc.Gaussian(noise=0.05),
        ...     inputs=[0.0, 1.0, 2.0],
        ...     params={"rate": stats.gamma(2)},
        ... )
    """

    forward: Callable[[Point, Any], Any]
    data: Any
    likelihood: LogLikelihood
    inputs: Any
    prior: Prior
    surrogate: Callable[[Point, Any], Any] | None
    # The values of an item in the order given: of `slots`, and then of each kind.
    slot_names: tuple[str, ...] = eqx.field(static=True)
    kind_names: tuple[tuple[str, tuple[str, ...]], ...] = eqx.field(static=True)

    def __init__(
        self,
        forward: Callable[[Point, Any], Any],
        data: ArrayLike | Mapping[str, ArrayLike],
        likelihood: LogLikelihood | Mapping[str, LogLikelihood],
        *,
        inputs: Any = None,
        params: Mapping[str, Any] | None = None,
        slots: Mapping[str, Any] | None = None,
        capacity: int | None = None,
        count: Any = None,
        kinds: Mapping[str, Kind] | None = None,
        log_prior: Callable[[Point], Array] | None = None,
        surrogate: Callable[[Point, Any], Any] | None = None,
    ) -> None:
        if not callable(forward):
            raise InputError(f"forward must be a function of (point, inputs), but is {forward!r}.")
        for name, function in (("log_prior", log_prior), ("surrogate", surrogate)):
            if function is not None and not callable(function):
                raise InputError(f"{name} must be a function, but is {function!r}.")
        self.forward = forward if surrogate is None else _Untraced(forward)
        self.data, self.surrogate = _checked_data(data), surrogate
        self.likelihood = _checked_likelihood(likelihood, self.data)
        slots, params = as_distributions(slots), as_distributions(params)
        nuisance = self.likelihood.priors if isinstance(self.likelihood, Likelihood) else {}
        _check_priors(slots, params, nuisance)
        if not slots and (capacity is not None or count is not None):
            raise InputError("capacity and count describe slots. Give `slots` too, or neither.")
        weights = count_weights(capacity, count) if slots else ALWAYS_EMPTY
        kinds = _checked_kinds(kinds)
        others = {name: kind.prior for name, kind in kinds.items()}
        self.prior = Prior(weights, Independent(slots), params | nuisance, others, log_prior)
        self.inputs, self.slot_names = as_arrays(inputs), tuple(slots)
        self.kind_names = tuple((name, tuple(kind.slots)) for name, kind in kinds.items())

    def __check_init__(self) -> None:
        devices()  # the forward model may start JAX, after which cores cannot be made devices
        traced, kinds = self._traced, set(self.prior.by_kind)
        if isinstance(traced, OverItems) and set(traced.terms) != kinds:
            raise InputError(
                f"{type(traced).__name__} needs one term if the model has `slots`, or a dict with "
                f"a term for each of its `kinds`, which are {sorted(self.prior.kinds)}."
            )
        eqx.filter_eval_shape(Model._trace, self)

    @property
    def _traced(self) -> Callable[[Point, Any], Any]:
        """The forward model that the moves see."""
        return self.forward if self.surrogate is None else self.surrogate

    def _trace(self) -> None:
        def empty(prior: Prior) -> Slots:
            values = jax.vmap(prior.item.draw)(jnp.full((prior.capacity, prior.item.uniforms), 0.5))
            return Slots(
                values, jnp.arange(prior.capacity, dtype=jnp.int32), jnp.zeros((), jnp.int32)
            )

        prior = self.prior
        params = prior.params.draw(jnp.full(prior.params.uniforms, 0.5))
        point = Point(empty(prior), params, {kind: empty(own) for kind, own in prior.kinds.items()})
        what = "forward model" if self.surrogate is None else "surrogate"
        prediction = _traced_call(f"the {what}", self.predict, point)
        check_prediction(f"The {what}", prediction, self.data, self.likelihood)
        self.log_likelihood(prediction, params)
        _traced_call("log_prior", prior.log_joint, point)

    def predict(self, point: Point, inputs: Any = None) -> Any:
        """The forward model at `point`, for the model's own inputs unless others are given.

        If there is a surrogate, it is that.
        """
        returned = self._traced(point, self.inputs if inputs is None else inputs)
        return as_prediction(returned, self.data)

    def log_likelihood(self, prediction: Any, params: dict[str, Array]) -> Float[Array, ""]:
        """The log-likelihood of all the data, given a `prediction` of them."""
        return total_log_likelihood(self.likelihood, self.data, prediction, params)

    def start(self, rng: np.random.Generator, replicas: int) -> Point:
        return starting_points(self, rng, replicas)

    def evaluate(self, point: Point) -> tuple[Float[Array, ""], Any]:
        if isinstance(self._traced, OverItems):
            return self._from_terms(self._traced, self._traced.evaluated(point, self.inputs), point)
        return self.log_likelihood(self.predict(point), point.params), None

    def reevaluate(self, state: State, proposal: Proposal) -> tuple[Float[Array, ""], Any]:
        if not isinstance(self._traced, OverItems):
            return self.evaluate(proposal.point)
        terms = self._traced.updated(state.cache, state.point, proposal, self.inputs)
        return self._from_terms(self._traced, terms, proposal.point)

    def _from_terms(self, forward: OverItems, terms: Any, point: Point) -> tuple[Array, Any]:
        prediction = as_prediction(forward.prediction(terms, point, self.inputs), self.data)
        return self.log_likelihood(prediction, point.params), terms

    def record(self, state: State) -> dict[str, Array]:
        """With a surrogate, room for log(L_true / L_surrogate) and for the true model's verdict."""
        if self.surrogate is None:
            return {}
        return {"log_weight": jnp.asarray(-jnp.inf, float), "accepted": jnp.asarray(False)}

    @property
    def caches_terms(self) -> bool:
        """Whether one item can be changed at the cost of one."""
        return isinstance(self._traced, OverItems)


def as_prediction(returned: Any, data: Any, numpy: Any = jnp) -> Any:
    """Arrays, alone or in a tuple or dict. A list, or a tuple of the data's rows, is one array."""
    if isinstance(returned, Mapping):
        sets = data if isinstance(data, Mapping) else {}
        return {name: as_prediction(part, sets.get(name), numpy) for name, part in returned.items()}
    if isinstance(returned, tuple):
        parts = tuple(as_prediction(part, None, numpy) for part in returned)
        rows = isinstance(data, np.ndarray | jax.Array) and data.shape[:1] == (len(parts),)
        if not rows or any(getattr(part, "ndim", None) != data.ndim - 1 for part in parts):
            return parts
    return numpy.asarray(returned)


def _traced_call(what: str, function: Callable[[Point], Any], point: Point) -> Any:
    """Call a user's function, and explain the errors that are common under JAX."""
    try:
        return function(point)
    except KeyError as error:
        kinds = {kind: sorted(slots.values) for kind, slots in point.kinds.items()}
        raise InputError(
            f"A name is missing: {what} asks for {error}, but point.params has "
            f"{sorted(point.params)} and point.slots has {sorted(point.slots.values)}."
            + (f" point.kinds has {kinds}." if kinds else "")
        ) from error
    except jax.errors.JAXTypeError as error:
        raise InputError(
            f"JAX cannot trace {what}. Use jax.numpy in place of numpy, and jnp.where in place of "
            "`if`. A forward model in plain Python needs a `surrogate` in JAX."
        ) from error
    except jax.errors.NonConcreteBooleanIndexError as error:
        raise InputError(
            f"JAX cannot trace {what}, which indexes with a mask. "
            "Use jnp.where(point.slots.mask, terms, 0)."
        ) from error
