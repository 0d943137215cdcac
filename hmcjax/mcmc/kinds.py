"""Several kinds of item in one model, each with its own slots, count and prior."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray
from numpy.typing import ArrayLike

from hmcjax.errors import InputError
from hmcjax.mcmc.move import Context, Move
from hmcjax.mcmc.prior import Independent, Prior
from hmcjax.mcmc.run import require_whole
from hmcjax.mcmc.scipy_priors import as_distributions
from hmcjax.mcmc.state import Point, Proposal, State
from hmcjax.mcmc.target import Target


def count_weights(capacity: int | None, count: Any) -> ArrayLike:
    """A weight for each k, from the arguments `capacity` and `count` of a model."""
    if count is None or hasattr(count, "pmf"):
        if capacity is None:
            raise InputError("A model with slots needs `capacity`, the most items it may hold.")
        require_whole("capacity", capacity, 1)
        return np.ones(capacity + 1) if count is None else count.pmf(np.arange(capacity + 1))
    if np.ndim(count) == 0:
        raise InputError(
            f"count is {count!r}. Give a weight for each k from 0, or a discrete distribution "
            "such as scipy.stats.poisson(3)."
        )
    if capacity is not None and np.shape(count) != (capacity + 1,):
        raise InputError(
            f"count has shape {np.shape(count)}, but needs {capacity + 1} weights: one for each k "
            "from 0 to the capacity."
        )
    return count


class Kind:
    """One kind of item, for the `kinds` of a `Model`.

    Args:
        slots: The prior of each value that such an item has.
        capacity: The most items of this kind that there may be.
        count: The prior on their number, as in `Model`. Uniform by default.

    Example:
        >>> from scipy import stats
        >>> steps = Kind({"at": stats.uniform(0, 10), "rise": stats.norm(0, 1)}, capacity=3)
    """

    def __init__(
        self, slots: Mapping[str, Any], capacity: int | None = None, count: Any = None
    ) -> None:
        if not isinstance(slots, Mapping) or not slots:
            raise InputError(f"A Kind needs a dict of priors by name, but got {slots!r}.")
        self.slots = as_distributions(slots)
        self.prior = Prior(count_weights(capacity, count), Independent(self.slots), {})


def _swapped(point: Point, kind: str) -> Point:
    """`kind` trades places with `point.slots`. Doing it twice gives the point back."""
    return Point(point.kinds[kind], point.params, {**point.kinds, kind: point.slots})


def _swapped_in(holder: Any, kind: str) -> Any:
    return replace(holder, point=_swapped(holder.point, kind))


class _SwappedJoint(eqx.Module):
    log_joint: Callable[[Point], Array]
    kind: str = eqx.field(static=True)

    def __call__(self, point: Point) -> Array:
        return self.log_joint(_swapped(point, self.kind))


class _Focus(Target):
    """A target as it looks when one kind is in `point.slots`."""

    whole: Target
    kind: str = eqx.field(static=True)
    prior: Prior

    @classmethod
    def on(cls, whole: Target, kind: str) -> "_Focus":
        joint = None if whole.prior.joint is None else _SwappedJoint(whole.prior.joint, kind)
        prior = eqx.tree_at(
            lambda prior: (prior.params, prior.joint),
            whole.prior.kinds[kind],
            (whole.prior.params, joint),
            is_leaf=lambda leaf: leaf is None,
        )
        return cls(whole=whole, kind=kind, prior=prior)

    def start(self, rng: np.random.Generator, replicas: int) -> Point:
        return _swapped(self.whole.start(rng, replicas), self.kind)

    def evaluate(self, point: Point) -> tuple[Array, Any]:
        return self.whole.evaluate(_swapped(point, self.kind))

    def reevaluate(self, state: State, proposal: Proposal) -> tuple[Array, Any]:
        return self.whole.reevaluate(*(_swapped_in(x, self.kind) for x in (state, proposal)))


class OnKind(Move):
    """Apply a move to one kind of item, which the move then finds in `point.slots`.

    Args:
        kind: A name from the model's `kinds`.
        move: Any move on items, such as `BirthDeath()` or `RandomWalk("centre")`.
    """

    kind: str = eqx.field(static=True)
    move: Move

    @property
    def name(self) -> str:
        return f"{self.kind}: {self.move.name}"

    @property
    def target_rate(self) -> float | None:
        return self.move.target_rate

    def uniforms(self, target: Target) -> int:
        return self.move.uniforms(_Focus.on(target, self.kind))

    def prepare(self, key: PRNGKeyArray, target: Target) -> Any:
        return self.move.prepare(key, _Focus.on(target, self.kind))

    def check(self, target: Target) -> None:
        if self.kind not in target.prior.kinds:
            raise InputError(
                f"OnKind names {self.kind!r}, but the kinds are {list(target.prior.kinds)}."
            )
        self.move.check(_Focus.on(target, self.kind))

    def initial_metric(self, target: Target) -> Any:
        return self.move.initial_metric(_Focus.on(target, self.kind))

    def empty_moments(self, target: Target) -> Any:
        return self.move.empty_moments(_Focus.on(target, self.kind))

    def measure(self, proposal: Proposal, accepted: Bool[Array, ""]) -> Any:
        return self.move.measure(proposal, accepted)

    def adapted_metric(self, metric: Any, moments: Any, gain: float) -> Any:
        return self.move.adapted_metric(metric, moments, gain)

    def propose(self, context: Context, state: State, target: Target) -> Proposal:
        focus = _Focus.on(target, self.kind)
        proposal = self.move.propose(context, _swapped_in(state, self.kind), focus)
        return _swapped_in(proposal, self.kind)
