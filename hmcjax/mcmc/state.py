"""What one replica is, and what a move may propose for it."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from hmcjax.mcmc.slots import Slots

Tree = TypeVar("Tree")


def qualified(kind: str, name: str) -> str:
    """The name in the draws of a value of one kind of item. The kind "" is `point.slots`."""
    return f"{kind}.{name}" if kind else name


class Point(eqx.Module):
    """A place in parameter space: a set of items, and parameters of fixed dimension.

    A model with several kinds of item has a set for each in `kinds`.
    """

    slots: Slots
    params: dict[str, Array]
    kinds: dict[str, Slots] = eqx.field(default_factory=dict)

    def with_slots(self, slots: Slots) -> "Point":
        """A copy with other `slots`."""
        return Point(slots, self.params, self.kinds)

    def with_params(self, **params: Array) -> "Point":
        """A copy with new values for the named parameters."""
        return Point(self.slots, {**self.params, **params}, self.kinds)

    def of(self, kind: str) -> Slots:
        """The slots of one kind. The kind "" is `slots`."""
        return self.kinds[kind] if kind else self.slots

    def with_kind(self, kind: str, slots: Slots) -> "Point":
        """A copy with other slots for one kind."""
        if not kind:
            return self.with_slots(slots)
        return Point(self.slots, self.params, {**self.kinds, kind: slots})

    def params_changed_from(self, old: "Point") -> set[str]:
        """Known while tracing: a parameter that a move left alone is still the same object."""
        return {name for name, value in self.params.items() if value is not old.params[name]}


class State(eqx.Module):
    """A point, with what the target computed there."""

    point: Point
    log_likelihood: Float[Array, ""]
    cache: Any
    correction: Float[Array, ""]  # the costly part of the log-likelihood; see `Target.correction`


class Proposal(eqx.Module):
    """A new point, and log q(old | new) − log q(new | old) + log |Jacobian|.

    The densities are over unordered sets of items, as the prior's is. A `log_ratio` of −inf
    says that the move is impossible from here. The prior and the likelihood are added for you.
    """

    point: Point
    log_ratio: ArrayLike = 0.0
    # The distinct slots that may differ, in each kind that does. It saves work. None: any of them.
    touched: tuple[Int[Array, ""], ...] | None = None
    counted: ArrayLike = True  # whether the step counts towards the acceptance rate
    hint: Any = None  # passed on to `Target.reevaluate`
    measurement: Any = None  # passed on to `Move.measure`


def select(condition: Bool[Array, ""], new: Tree, old: Tree) -> Tree:
    """`new` if `condition`, else `old`, with no work for the leaves that they share."""

    def choose(a: Array, b: Array) -> Array:
        return b if a is b else jnp.where(condition, jnp.asarray(a, b.dtype), b)

    return jax.tree.map(choose, new, old)
