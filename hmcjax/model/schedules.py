"""The two schedules, the fast default and the paper's, and how long each runs.

Lengths follow from the problem's size alone, never from a clock, so a seed fixes the draws.
"""

import math
from collections.abc import Sequence

import numpy as np

from hmcjax.mcmc.birth_death import BirthDeath
from hmcjax.mcmc.devices import devices
from hmcjax.mcmc.run import Length
from hmcjax.mcmc.schedule import Block, Schedule
from hmcjax.mcmc.tempering import AdaptiveLadder, FixedLadder
from hmcjax.mcmc.walks import DiscreteWalk, RandomWalk
from hmcjax.model.moves.heat_bath import HeatBath, SampledHeatBath
from hmcjax.model.moves.local import AxisWalk, CouplingWalk, KnownWalk
from hmcjax.model.moves.pairs import PairMove
from hmcjax.model.moves.readout import ReadoutMove, moved_names
from hmcjax.model.moves.regroup import LARGEST_GROUP, Regroup
from hmcjax.model.moves.tiles import TileHeatBath
from hmcjax.model.nuisance import PAPER_DECAY
from hmcjax.model.response import LONGEST_UNSAMPLED, Resolution
from hmcjax.model.settings import Settings
from hmcjax.model.spin_model import KNOWN, SpinModel
from hmcjax.physics.sites import Sites, gammas_of
from hmcjax.physics.trace import Trace, join

KEPT_DRAWS = 500  # of each ensemble, warm-up included
SHORT_TRACE = 512  # points; beyond it, more sweeps do more good than more rungs
PAPER_CYCLES = 143  # of 175 steps: 25,000 in all, and 10,000 of them burn-in
PAPER_BURN_IN = 0.4
PAPER_RUNGS = 10


def _known_blocks(model: SpinModel) -> list[Block]:
    known = model.prior.params.parts.get(KNOWN)
    return [] if known is None else [Block(KnownWalk(), math.ceil(known.shape[0] / 4))]


def paper_schedule(model: SpinModel, sites: Sites, settings: Settings) -> Schedule:
    walk = DiscreteWalk.within("site", sites.position_ang, settings.walk_radius_ang)
    blocks = [Block(BirthDeath(), 50), Block(walk, 100, swaps=True), *_known_blocks(model)]
    if PAPER_DECAY in model.nuisance.inferred:
        blocks.insert(0, Block(RandomWalk(PAPER_DECAY, radius=0.01), 25))
    return Schedule(blocks, FixedLadder(0.5 ** np.arange(PAPER_RUNGS), random_pair=True))


def rung_count(points: int, settings: Settings) -> int:
    if settings.preset == "paper":
        return PAPER_RUNGS
    if settings.couplings == "table":
        return 12 if points > SHORT_TRACE else 20
    return 8 if points > SHORT_TRACE else 12


def _hottest(model: SpinModel) -> float:
    """The β at which the data weigh about as much as a few points would."""
    data, nuisance = model.data, model.nuisance
    pull = np.asarray(data.count)
    if "noise" not in nuisance.inferred:
        scatter = np.bincount(data.trace_of, np.asarray(data.signal * data.weight) ** 2)
        pull = np.maximum(pull, scatter / np.exp(2 * np.asarray(nuisance.centre["noise"])))
    return float(np.clip(20 / pull.sum(), 1e-14, 0.05))


def default_schedule(model: SpinModel, settings: Settings) -> Schedule:
    if settings.couplings == "table":
        blocks = [Block(HeatBath(), 8, swaps=True)]
        if model.response.sample is not None:
            blocks = [Block(SampledHeatBath(), 6, swaps=True), Block(HeatBath())]
        if settings.capacity >= LARGEST_GROUP:
            blocks.append(Block(Regroup(), 3 if model.response.sample is None else 20))
    else:
        blocks = [Block(TileHeatBath(), 3), Block(BirthDeath(), 2)]
        if settings.capacity > 1:
            blocks.append(Block(PairMove(), 2))
        blocks.append(Block(CouplingWalk(), 8, swaps=True))
    blocks += _known_blocks(model)
    if moved_names(model):
        blocks.append(Block(ReadoutMove(), model.data.count.size))
    if settings.refines_axis:
        blocks.append(Block(AxisWalk()))
    rungs, hottest = rung_count(model.data.signal.size, settings), _hottest(model)
    # Each continuous coupling narrows the steps that swap, and long traces resolve many.
    gap = 0.12 if model.data.signal.size > SHORT_TRACE else 0.35
    if settings.couplings == "table":
        gap = 10 / (rungs - 1)
    return Schedule(blocks, AdaptiveLadder(rungs, hottest, 0.6, min(1, 10 * hottest), gap))


def _sweeps(traces: Sequence[Trace], sites: Sites, settings: Settings) -> float:
    if settings.couplings == "table":
        # A long trace leaves fewer baths to tell apart, and its sweeps hold more steps.
        return 750 if sum(map(len, traces)) <= LONGEST_UNSAMPLED else 250
    # Finer dips mean more tiles to search, and more modes to leave.
    gammas = gammas_of(sites.isotopes)
    cell_khz = float(Resolution.of(join(traces), gammas).cell_khz[0, 0])
    return min(10_000 / math.sqrt(cell_khz), 30_000)


def run_length(traces: Sequence[Trace], sites: Sites, settings: Settings) -> Length:
    paper = settings.preset == "paper"
    sweeps = settings.effort * (PAPER_CYCLES if paper else _sweeps(traces, sites, settings))
    thin = max(1, math.floor(sweeps / KEPT_DRAWS + 0.5))
    kept = max(round(sweeps / thin), 8)
    warmup = round(kept * (PAPER_BURN_IN if paper else 0.5))
    ensembles = settings.ensembles or max(2, len(devices()))
    return Length(ensembles, warmup, settings.draws or kept - warmup, thin)
