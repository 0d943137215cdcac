"""The cycles of moves, and how long each runs.

Lengths follow from the problem's size alone, never from a clock, so a seed fixes the draws.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from hmcjax.mcmc import (
    AdaptiveLadder,
    BirthDeath,
    Block,
    DiscreteWalk,
    FixedLadder,
    RandomWalk,
    Schedule,
)
from hmcjax.mcmc.engine import DRAWS_PER_CHUNK, Length
from hmcjax.model.known import KNOWN
from hmcjax.model.moves.births import Births
from hmcjax.model.moves.factor_jump import FactorJump, jumping_factors
from hmcjax.model.moves.heat_bath import HeatBath, SampledHeatBath
from hmcjax.model.moves.local import AxisWalk, AzimuthWalk, KnownWalk
from hmcjax.model.moves.pairs import Pairs
from hmcjax.model.moves.readout import ReadoutMove, moved_names
from hmcjax.model.moves.regroup import LARGEST_GROUP, Regroup
from hmcjax.model.moves.walk import Walk
from hmcjax.model.moves.wide import SpinMoves
from hmcjax.model.nuisance import AZIMUTH, PAPER_DECAY
from hmcjax.model.resolution import Resolution
from hmcjax.model.response import LONGEST_UNSAMPLED
from hmcjax.model.search.rounds import WindowSearch
from hmcjax.model.settings import Settings
from hmcjax.model.spin_model import SpinModel
from hmcjax.model.width import Device, Width, width_for
from hmcjax.physics.sites import Sites
from hmcjax.xla import Workload

KEPT_DRAWS = 500  # of each ensemble on a table, warm-up included
SHORT_TRACE = 512  # points; beyond it, more sweeps do more good than more rungs
PAPER_CYCLES = 143  # of 175 steps: 25,000 in all, and 10,000 of them burn-in
PAPER_BURN_IN = 0.4
PAPER_RUNGS = 10
_TABLES_PER_ACCELERATOR = 16
# Off the table. A sweep makes two cycles of walks, births, walks and pair moves.
TURNS = 2 * (0, 1, 0, 2)
_MANY_DIPS, _MANY_POINTS = 100, 1536
# No replica is tempered: an ensemble with its own search costs the same, and its draws count.
# Among fine dips each needs a long warm-up, so there are fewer.
_ENSEMBLES, _ENSEMBLES_IF_FINE = 6, 4
_WARMUP_DRAWS, _SEARCHED_DRAWS = 43, 25  # at least: finer dips add more
_MOST_DRAWS, _FEWEST_WINDOWS = 800, 10
_BATH_SPAN_KHZ = 60.0  # of the detunings of most spins


class Size(NamedTuple):
    """What the length and width of a run follow from."""

    points: int
    padded: int
    resolution: Resolution

    @property
    def dips(self) -> float:
        """How many fit side by side where most spins are."""
        return float(np.clip(np.sum(_BATH_SPAN_KHZ / self.resolution.dip_khz[:, 0]), 25, 600))

    @property
    def fine(self) -> bool:
        """Whether dips are so narrow that they take a longer search."""
        return self.dips > _MANY_DIPS


class _OfManyKernels(Schedule):
    runs_long: bool = eqx.field(static=True)

    def __init__(self, *parts: Any, runs_long: bool = False) -> None:
        super().__init__(*parts)
        self.runs_long = runs_long

    @property
    def workload(self) -> Workload:
        return Workload(True, self.runs_long)


def _known_blocks(model: SpinModel) -> list[Block]:
    known = model.prior.params.parts.get(KNOWN)
    return (
        []
        if known is None
        else [Block(KnownWalk(), math.ceil(known.shape[0] * known.shape[1] / 8))]
    )


def _nuisance_blocks(model: SpinModel, settings: Settings, jumps: bool) -> list[Block]:
    blocks = _known_blocks(model)
    if moved_names(model):
        blocks.append(Block(ReadoutMove(), model.data.count.size))
    if jumps:
        blocks.append(Block(FactorJump()))
    if AZIMUTH in model.nuisance.inferred:
        blocks.append(Block(AzimuthWalk()))
    if settings.refines_axis:
        blocks.append(Block(AxisWalk()))
    return blocks


def paper_schedule(model: SpinModel, sites: Sites, settings: Settings) -> Schedule:
    walk = DiscreteWalk.within("site", sites.position_ang, settings.walk_radius_ang)
    blocks = [Block(BirthDeath(), 50), Block(walk, 100, swaps=True), *_known_blocks(model)]
    if PAPER_DECAY in model.nuisance.inferred:
        blocks.insert(0, Block(RandomWalk(PAPER_DECAY, radius=0.01), 25))
    return _OfManyKernels(blocks, FixedLadder(0.5 ** np.arange(PAPER_RUNGS), random_pair=True))


def rung_count(points: int, settings: Settings) -> int:
    return PAPER_RUNGS if settings.preset else 12 if points > SHORT_TRACE else 20


def _hottest(model: SpinModel) -> float:
    """The β at which the data weigh about as much as a few points would."""
    data, nuisance = model.data, model.nuisance
    misfit = np.asarray(data.count)  # the χ² of a model with no spins
    if "noise" not in nuisance.inferred:
        scatter = np.bincount(data.trace_of, np.asarray(data.signal * data.weight) ** 2)
        misfit = np.maximum(misfit, scatter / np.exp(2 * np.asarray(nuisance.centre["noise"])))
    return float(np.clip(20 / misfit.sum(), 1e-14, 0.05))


def table_schedule(model: SpinModel, settings: Settings) -> Schedule:
    blocks = [Block(HeatBath(), 8, swaps=True)]
    if model.response.sample is not None:
        blocks = [Block(SampledHeatBath(), 6, swaps=True), Block(HeatBath())]
    if settings.capacity >= LARGEST_GROUP:
        blocks.append(Block(Regroup(), 3 if model.response.sample is None else 20))
    rungs, hottest = rung_count(model.data.signal.size, settings), _hottest(model)
    ladder = AdaptiveLadder(rungs, hottest, 0.6, min(1, 10 * hottest), 10 / (rungs - 1))
    # Hot replicas already bring fresh values of the smooth factors.
    return Schedule(blocks + _nuisance_blocks(model, settings, bool(model.sharp_names)), ladder)


def table_width(settings: Settings) -> Width:
    """Each defect has large tables of its own, so a CPU core takes one at a time."""
    device = Device.present()
    defects = device.number * (1 if device.platform == "cpu" else _TABLES_PER_ACCELERATOR)
    return Width(1, settings.ensembles or max(2, device.number), defects)


def table_length(points: int, settings: Settings) -> Length:
    # A long trace leaves fewer baths to tell apart, and its sweeps hold more steps.
    cycles = PAPER_CYCLES if settings.preset else 750 if points <= LONGEST_UNSAMPLED else 250
    sweeps = settings.effort * cycles
    thin = max(1, math.floor(sweeps / KEPT_DRAWS + 0.5))
    kept = max(round(sweeps / thin), 8)
    warmup = round(kept * (PAPER_BURN_IN if settings.preset else 0.5))
    return Length(table_width(settings).ensembles, warmup, settings.draws or kept - warmup, thin)


def continuous_width(size: Size, settings: Settings) -> Width:
    least = _ENSEMBLES_IF_FINE if size.fine else _ENSEMBLES
    return width_for(Device.present(), size.padded, settings.capacity, settings.ensembles, least)


def _whole_chunks(draws: float) -> int:
    return DRAWS_PER_CHUNK * max(1, round(draws / DRAWS_PER_CHUNK))


def continuous_length(size: Size, settings: Settings) -> Length:
    """Finer dips take longer to settle. `draws` is the cap of a run that stops itself."""
    thin = max(3, round(size.dips / 32))
    warmup = _whole_chunks(settings.effort * (_WARMUP_DRAWS + size.dips / 5))
    cap = _whole_chunks(settings.effort * _MOST_DRAWS)
    return Length(continuous_width(size, settings).ensembles, warmup, settings.draws or cap, thin)


def continuous_schedule(model: SpinModel, settings: Settings, size: Size) -> Schedule:
    turns: Any = np.array(TURNS, np.int32)
    width = continuous_width(size, settings)
    shape = min(width.lanes, 2 * settings.capacity), width.together
    kinds = Walk(), Births(), Pairs()
    blocks = [Block(SpinMoves(kinds, turns, *shape))]
    if model.has_correction:  # which judges runs of one reversible step
        blocks = [Block(SpinMoves((kind,), turns[:1], *shape)) for kind in kinds]
    blocks += _nuisance_blocks(model, settings, bool(jumping_factors(model)))
    warmup = continuous_length(size, settings).warmup
    searched = min(warmup, _whole_chunks(settings.effort * (_SEARCHED_DRAWS + size.dips / 13)))
    windows = max(_FEWEST_WINDOWS, round(size.dips / 4))
    search = WindowSearch.of(model, windows, searched / warmup, size.fine)
    runs_long = size.fine and size.padded > _MANY_POINTS
    return _OfManyKernels(blocks, FixedLadder([1.0]), search, runs_long=runs_long)
