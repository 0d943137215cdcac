"""The schedule that `sample` picks for a model."""

import math
from collections.abc import Iterator

import numpy as np

from hmcjax.errors import InputError
from hmcjax.mcmc.adaptive_birth import AdaptiveBirth
from hmcjax.mcmc.birth_death import BirthDeath
from hmcjax.mcmc.coordinates import PARAMS, continuous_parameters
from hmcjax.mcmc.distributions import Categorical, Distribution
from hmcjax.mcmc.family import Family, SwitchModel, WhereUsed, improper_parameters
from hmcjax.mcmc.hamiltonian import Hamiltonian
from hmcjax.mcmc.kinds import OnKind
from hmcjax.mcmc.model import Model
from hmcjax.mcmc.move import Move
from hmcjax.mcmc.multivariate import MultivariateWalk
from hmcjax.mcmc.probes import additive_weight, smooth_parameters
from hmcjax.mcmc.schedule import Block, Schedule
from hmcjax.mcmc.tempering import AdaptiveLadder
from hmcjax.mcmc.walks import RandomWalk, Redraw
from hmcjax.mcmc.weighted_split import WeightedSplit

FEWEST_JUMPS = 4
BIRTH_TRIES = 4
ITEMS_PER_WALK = 4  # of a parameter that they share, which must keep up with them
MOST_LONE_WALKS = 8  # each is compiled apart, so more parameters than this move only together


def require_model(model: object) -> None:
    """Raise InputError unless `model` is something that `sample` takes."""
    if not isinstance(model, Model | Family):
        raise InputError(f"model must be a Model or a Family, but is a {type(model).__name__}.")


def _walk(model: Model | Family, name: str, part: Distribution) -> Move:
    move = Redraw(name) if isinstance(part, Categorical) else RandomWalk(name)
    return WhereUsed(move, name) if isinstance(model, Family) else move


def _item_moves(model: Model | Family, kind: str) -> Iterator[tuple[Move, int]]:
    """The moves on one kind of item, each with its repeats."""
    prior = model.prior.by_kind[kind]
    counts = np.flatnonzero(prior.count_probability)
    if (np.diff(counts) > 1).any():
        raise InputError(
            f"The prior allows only the counts {counts.tolist()}, and births and deaths cannot "
            "cross the gaps. Give every k between them a weight, or use a move of your own."
        )
    items = math.ceil(counts[-1] / 2)
    if counts.size > 1:
        jumps = max(FEWEST_JUMPS, items)
        discrete = all(isinstance(part, Categorical) for part in prior.item.parts.values())
        births = BirthDeath if discrete else AdaptiveBirth
        cached = isinstance(model, Model) and model.caches_terms
        yield (births(BIRTH_TRIES), jumps // 2) if cached else (births(), jumps)
        if weight := additive_weight(model, kind):
            yield WeightedSplit(weight), jumps
    for name, part in sorted(prior.item.parts.items()) if items else ():
        # A gradient move has one step size for all items. A walk frees those that it does not suit.
        yield _walk(model, name, part), items * math.prod(part.shape)


def _parameter_blocks(model: Model | Family, smooth: list[str]) -> Iterator[Block]:
    known = continuous_parameters(model.prior).values()
    sizes = {name: math.prod(part.shape) for group, name, part in known if group == PARAMS}
    dimension = sum(sizes.values())
    items = sum(prior.capacity / 2 for prior in model.prior.by_kind.values())
    repeats = max(1, math.ceil(items / ITEMS_PER_WALK))
    if dimension > 1 and not set(sizes) <= set(smooth):
        yield Block(MultivariateWalk(), dimension)
    for name, part in sorted(model.prior.params.parts.items()):
        if name not in sizes and name != "model":
            yield Block(_walk(model, name, part), math.prod(part.shape))
        elif name in sizes and len(sizes) <= MOST_LONE_WALKS:
            yield Block(_walk(model, name, part), repeats * min(sizes[name], MOST_LONE_WALKS))


def default_schedule(model: Model | Family) -> Schedule:
    """The moves and the ladder that `sample` uses unless it is given others.

    The model is tried at draws from its prior. `Hamiltonian` moves the parameters in which it is
    smooth, and `MultivariateWalk` joins in if any of `params` is not. Items are born and die, and
    they split and merge if one of their values adds up. Each parameter has a walk of its own too.

    Args:
        model: What is to be fitted.

    Returns:
        A schedule. To add a move: `Schedule([*default.blocks, move], default.ladder)`.
    """
    require_model(model)
    smooth = smooth_parameters(model)
    blocks = [Block(SwitchModel(), FEWEST_JUMPS)] if isinstance(model, Family) else []
    for kind in model.prior.by_kind:
        for move, repeats in _item_moves(model, kind):
            blocks.append(Block(OnKind(kind, move) if kind else move, repeats))
    blocks += _parameter_blocks(model, smooth)
    if smooth:
        blocks.append(Block(Hamiltonian(smooth)))
    if not blocks:
        raise InputError("The model has nothing to infer. Give it `params` or `slots`.")
    # An improper prior cannot be sampled, so its ladder stops short of β = 0.
    max_rejection = 0.3 if improper_parameters(model.prior) else None
    # A count needs many draws of the cold rung. Without one, models are compared by their evidence,
    # which needs every rung alike.
    counts = (np.count_nonzero(kind.count_probability) for kind in model.prior.by_kind.values())
    in_turn = any(count > 1 for count in counts)
    return Schedule(blocks, AdaptiveLadder(max_rejection=max_rejection), in_turn=in_turn)
