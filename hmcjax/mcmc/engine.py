"""The parts of the sampler, for those who write a target of their own.

`hmcjax.mcmc` is enough to fit a `Model`. Use this module when the likelihood has a structure that
`Model` cannot express: subclass `Target`, give it a `Prior`, and step it with a `Run`. The spin
model is written this way, and imports nothing else from the sampler.
"""

from hmcjax.mcmc.advice import (
    disagreement_warning,
    early_stop_warning,
    nan_warning,
    warmup_warning,
)
from hmcjax.mcmc.checkpoint import Checkpoint
from hmcjax.mcmc.chunk import DRAWS_PER_CHUNK, Draw
from hmcjax.mcmc.devices import ShardedScan, agreed, devices
from hmcjax.mcmc.diagnostics import constant_chains, effective_size, r_hat
from hmcjax.mcmc.files import LOCK, atomic_write, locked
from hmcjax.mcmc.interrupts import interrupt_deferred
from hmcjax.mcmc.likelihoods import log_student_peak, student_t_log_density
from hmcjax.mcmc.move import Context, Move, Outcome, acceptance_odds, accepts, step
from hmcjax.mcmc.prior import Independent, ItemPrior, Prior, log_set_totals
from hmcjax.mcmc.run import Length, Progress, Run, require_whole
from hmcjax.mcmc.schedule import open_uniform
from hmcjax.mcmc.search import Search
from hmcjax.mcmc.slots import Item, Slots, uniform_index
from hmcjax.mcmc.state import Point, Proposal, State, select
from hmcjax.mcmc.statistics import RunStatistics
from hmcjax.mcmc.target import Target
from hmcjax.mcmc.walks import reflect

__all__ = [
    "DRAWS_PER_CHUNK",
    "LOCK",
    "Checkpoint",
    "Context",
    "Draw",
    "Independent",
    "Item",
    "ItemPrior",
    "Length",
    "Move",
    "Outcome",
    "Point",
    "Prior",
    "Progress",
    "Proposal",
    "Run",
    "RunStatistics",
    "Search",
    "ShardedScan",
    "Slots",
    "State",
    "Target",
    "acceptance_odds",
    "accepts",
    "agreed",
    "atomic_write",
    "constant_chains",
    "devices",
    "disagreement_warning",
    "early_stop_warning",
    "effective_size",
    "interrupt_deferred",
    "locked",
    "log_set_totals",
    "log_student_peak",
    "nan_warning",
    "open_uniform",
    "r_hat",
    "reflect",
    "require_whole",
    "select",
    "step",
    "student_t_log_density",
    "uniform_index",
    "warmup_warning",
]
