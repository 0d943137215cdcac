"""A finite family of candidate models, sampled as one.

The point holds the index of a model and the parameters of all of them. Those that the current
model does not use follow their prior, which integrates to 1 and so leaves the probabilities of the
models as they are (the product space of Carlin and Chib, 1995).
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from hmcjax.errors import InputError
from hmcjax.mcmc.distributions import Categorical, Distribution
from hmcjax.mcmc.model import ALWAYS_EMPTY, Model
from hmcjax.mcmc.move import Context, Move
from hmcjax.mcmc.prior import Independent, Prior
from hmcjax.mcmc.slots import Slots, uniform_index
from hmcjax.mcmc.starts import starting_points
from hmcjax.mcmc.state import Point, Proposal, State
from hmcjax.mcmc.target import Target


def improper_parameters(prior: Prior) -> list[str]:
    return [name for name, part in prior.params.parts.items() if not part.proper]


def _priors(model: Model) -> dict[str, tuple[bool, Distribution]]:
    """Each parameter's prior, and whether it belongs to the slots."""
    parts = {**model.prior.item.parts, **model.prior.params.parts}
    return {name: (name in model.slot_names, part) for name, part in parts.items()}


def _same(first: Any, second: Any) -> bool:
    return bool(eqx.tree_equal(first, second))


def _check_members(models: Mapping[str, Model]) -> None:
    if not isinstance(models, Mapping) or len(models) < 2:
        raise InputError("A family needs a dict of two or more models, by name.")
    for label, model in models.items():
        if not isinstance(label, str) or not isinstance(model, Model):
            raise InputError(f"A family maps names to Models, but has {label!r}: {model!r}.")
        if model.prior.kinds or model.prior.joint is not None or model.surrogate is not None:
            raise InputError(
                f"{label} has kinds, a log_prior or a surrogate, which a family cannot hold. "
                "Sample each model, and compare their evidence()."
            )
        if not _same(model.data, next(iter(models.values())).data):
            raise InputError(f"{label} has other data than the first model: give all the same.")
        if improper := improper_parameters(model.prior):
            raise InputError(
                f"In {label}, the prior of {', '.join(improper)} is improper, so the model has no "
                "evidence and no probability. Give it bounds or a width."
            )


def _shared_count(models: Mapping[str, Model]) -> Any:
    priors = [model.prior for model in models.values() if model.slot_names]
    if not all(
        np.shape(prior.count_probability) == np.shape(priors[0].count_probability)
        and np.allclose(prior.count_probability, priors[0].count_probability, atol=0)
        and _same(prior.item.exclusive, priors[0].item.exclusive)
        for prior in priors
    ):
        raise InputError(
            "Models with slots in one family must share their capacity, prior on the count and "
            "exclusive index. Make them agree, or sample each and compare their evidence()."
        )
    return priors[0].count_probability if priors else ALWAYS_EMPTY


class Family(Target):
    """Candidate `models` of the same data, by name, with prior `weights` (equal by default).

    A parameter that has one name and one prior wherever it occurs is shared, and keeps its value
    in a jump between models. Any other is named "model.parameter" in schedules and draws.
    """

    members: tuple[Model, ...]
    prior: Prior
    labels: tuple[str, ...] = eqx.field(static=True)
    # For each member, pairs of its own name for a parameter and the family's.
    aliases: tuple[tuple[tuple[str, str], ...], ...] = eqx.field(static=True)

    def __init__(
        self, models: Mapping[str, Model], weights: Mapping[str, float] | None = None
    ) -> None:
        _check_members(models)
        if weights is not None and set(weights) != set(models):
            raise InputError(f"weights must be a dict with an entry for each of {list(models)}.")
        shares = None if weights is None else [weights[label] for label in models]
        slots: dict[str, Distribution] = {}
        params: dict[str, Distribution] = {"model": Categorical(len(models), shares)}
        priors, aliases = [_priors(model) for model in models.values()], []
        for label, own in zip(models, priors, strict=True):
            names = {}
            for name, (in_slots, part) in own.items():
                shared = all(_same(own[name], other[name]) for other in priors if name in other)
                names[name] = name if shared else f"{label}.{name}"
                (slots if in_slots else params)[names[name]] = part
            aliases.append(tuple(sorted(names.items())))
        self.prior = Prior(_shared_count(models), Independent(slots), params)
        self.members, self.labels = tuple(models.values()), tuple(models)
        self.aliases = tuple(aliases)

    def users(self, name: str) -> np.ndarray:
        """Which members use the parameter that the family calls `name`."""
        return np.array([name in dict(pairs).values() for pairs in self.aliases])

    def _views(self, point: Point) -> list[tuple[Model, Point]]:
        """Each member, with the point in its own names."""
        slots, views = point.slots, []
        for member, pairs in zip(self.members, self.aliases, strict=True):
            values = {own: slots[name] for own, name in pairs if name in slots.values}
            params = {own: point.params[name] for own, name in pairs if name in point.params}
            views.append((member, Point(Slots(values, slots.rank, slots.count), params)))
        return views

    def predict(self, point: Point, inputs: Any = None) -> Array:
        """The forward model of the member that `point` is in."""
        predictions = [member.predict(view, inputs) for member, view in self._views(point)]
        return jax.tree.map(lambda *each: jnp.stack(each)[point.params["model"]], *predictions)

    def start(self, rng: np.random.Generator, replicas: int) -> Point:
        return starting_points(self, rng, replicas)

    def evaluate(self, point: Point) -> tuple[Float[Array, ""], None]:
        # Replicas in different models advance together, so a branch would save nothing.
        each = [member.evaluate(view)[0] for member, view in self._views(point)]
        return jnp.stack(each)[point.params["model"]], None


class SwitchModel(Move):
    """Jump to another member, keeping the parameters that both use and drawing the rest anew.

    The draws are from the prior, so the Hastings term cancels their prior ratio.
    """

    def uniforms(self, target: Family) -> int:
        return 1 + target.prior.params.uniforms

    def check(self, target: Target) -> None:
        if not isinstance(target, Family):
            raise InputError("SwitchModel moves within a Family. Leave it out for one model.")

    def propose(self, context: Context, state: State, target: Family) -> Proposal:
        prior, old, size = target.prior.params, state.point.params, len(target.members)
        here = old["model"]
        there = (here + 1 + uniform_index(context.uniform[0], size - 1)) % size
        new = {}
        for name, fresh in prior.draw(context.uniform[1:]).items():
            users = target.users(name)
            if name != "model" and not users.all():
                kept = jnp.asarray(users)[here] & jnp.asarray(users)[there]
                new[name] = jnp.where(kept, old[name], fresh)
        log_ratio = prior.log_prob({name: old[name] for name in new}) - prior.log_prob(new)
        return Proposal(state.point.with_params(model=there, **new), log_ratio, touched=())


class WhereUsed(Move):
    """`move` on `parameter`, its step size adapted only in the members that use the parameter."""

    move: Move
    parameter: str = eqx.field(static=True)

    def uniforms(self, target: Family) -> int:
        return self.move.uniforms(target)

    def prepare(self, key: PRNGKeyArray, target: Family) -> Any:
        return self.move.prepare(key, target)

    def check(self, target: Family) -> None:
        self.move.check(target)

    @property
    def target_rate(self) -> float | None:
        return self.move.target_rate

    @property
    def name(self) -> str:
        return self.move.name

    def propose(self, context: Context, state: State, target: Family) -> Proposal:
        proposal = self.move.propose(context, state, target)
        used = jnp.asarray(target.users(self.parameter))[state.point.params["model"]]
        return replace(proposal, counted=used & proposal.counted)
