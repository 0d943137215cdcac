"""The one entry for a user's own model."""

import math
import warnings
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from hmcjax.errors import FitWarning, InputError
from hmcjax.mcmc.birth_death import BirthDeath
from hmcjax.mcmc.distributions import Categorical
from hmcjax.mcmc.family import Family, SwitchModel, WhereUsed, improper_parameters
from hmcjax.mcmc.model import Model
from hmcjax.mcmc.move import Move
from hmcjax.mcmc.result import Result
from hmcjax.mcmc.run import Length, Run, require_whole
from hmcjax.mcmc.schedule import Block, Schedule
from hmcjax.mcmc.starts import starting_points
from hmcjax.mcmc.tempering import AdaptiveLadder
from hmcjax.mcmc.walks import RandomWalk, Redraw

JUMPS_PER_SWEEP = 4


def _require_model(model: object) -> None:
    if not isinstance(model, Model | Family):
        raise InputError(f"model must be a Model or a Family, but is a {type(model).__name__}.")


def default_schedule(model: Model | Family) -> Schedule:
    """Jumps between models and counts, then a self-tuning move for each parameter in turn.

    To add a move of your own: `Schedule([*default.blocks, move], default.ladder)`.
    """
    _require_model(model)
    prior, blocks = model.prior, []
    if isinstance(model, Family):
        blocks.append(Block(SwitchModel(), JUMPS_PER_SWEEP))
    counts = np.flatnonzero(prior.count_probability)
    if (np.diff(counts) > 1).any():
        raise InputError(
            f"The prior allows only the counts {counts.tolist()}, and births and deaths cannot "
            "cross the gaps. Give every k between them a weight, or use a move of your own."
        )
    if counts.size > 1:
        blocks.append(Block(BirthDeath(), JUMPS_PER_SWEEP))
    items = math.ceil(counts[-1] / 2)
    for parts, copies in ((prior.item.parts, items), (prior.params.parts, 1)):
        for name, part in sorted(parts.items()):
            if name == "model" or not copies:
                continue
            move: Move = Redraw(name) if isinstance(part, Categorical) else RandomWalk(name)
            if isinstance(model, Family):
                move = WhereUsed(move, name)
            blocks.append(Block(move, copies * math.prod(part.shape)))
    if not blocks:
        raise InputError("The model has nothing to infer. Give it `params` or `slots`.")
    # An improper prior cannot be sampled, so its ladder stops short of β = 0.
    return Schedule(
        blocks, AdaptiveLadder(max_rejection=0.3 if improper_parameters(prior) else None)
    )


def sample(
    model: Model | Family,
    schedule: Schedule | None = None,
    *,
    seed: int = 0,
    ensembles: int = 4,
    warmup: int = 500,
    draws: int = 1000,
    thin: int = 5,
    start: Mapping[str, ArrayLike] | None = None,
    until_converged: bool = False,
    time_budget_s: float | None = None,
    progress: bool = True,
) -> Result:
    """Draw from the posterior of a model, or of a family of them.

    Args:
        model: What to fit.
        schedule: The moves and the ladder. By default, `default_schedule(model)`.
        seed: The same seed gives the same draws.
        ensembles: Independent ladders of replicas. Each gives one chain.
        warmup: Draws of each chain that tune the ladder and the step sizes, and are then dropped.
        draws: Draws of each chain that are kept.
        thin: Sweeps of the schedule from one draw to the next.
        start: Starting values by name, with a list of one for each item for a slot parameter.
            Whatever it leaves out is drawn from the prior.
        until_converged: Stop before `draws` once the chains agree.
        time_budget_s: Stop after sampling for this long. Like Ctrl-C, it keeps the draws so far.
        progress: Show a bar in terminals and notebooks.

    Whatever is in the result's `warnings` is also raised as a `FitWarning`.
    """
    _require_model(model)
    require_whole("seed", seed, 0)
    length = Length(ensembles, warmup, draws, thin)
    schedule = default_schedule(model) if schedule is None else schedule
    if not isinstance(schedule, Schedule):
        raise InputError(f"schedule is {schedule!r}. Wrap moves as Schedule([move, ...]).")
    if time_budget_s is not None and not time_budget_s > 0:
        raise InputError(f"time_budget_s is {time_budget_s}, but must be above zero.")
    for block in schedule.blocks:
        block.move.check(model)
    replicas = ensembles * schedule.ladder.initial_betas().size
    points = starting_points(model, np.random.default_rng([seed, 1]), replicas, start)
    run = Run([model], schedule, length, [seed], starts=[points])
    run.complete(progress=progress, time_budget_s=time_budget_s, until_converged=until_converged)
    _, kept, statistics = run.results()[0]
    result = Result(model, kept, statistics, seed)
    for text in result.warnings:
        warnings.warn(text, FitWarning, stacklevel=2)
    return result
