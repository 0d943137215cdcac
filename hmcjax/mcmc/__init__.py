"""Trans-dimensional MCMC for any model. It knows no physics.

Describe a problem as a `Model`, or several as a `Family`, and pass it to `sample`.
"""

from hmcjax.mcmc.birth_death import BirthDeath
from hmcjax.mcmc.distributions import Categorical, Distribution, Flat, LogUniform, Normal, Uniform
from hmcjax.mcmc.family import Family
from hmcjax.mcmc.jump import Birth, SplitMerge
from hmcjax.mcmc.likelihoods import Gaussian, Poisson, StudentT
from hmcjax.mcmc.model import Model
from hmcjax.mcmc.move import Move
from hmcjax.mcmc.result import Result
from hmcjax.mcmc.sample import default_schedule, sample
from hmcjax.mcmc.schedule import Block, Schedule
from hmcjax.mcmc.state import Proposal
from hmcjax.mcmc.tempering import AdaptiveLadder, FixedLadder
from hmcjax.mcmc.walks import DiscreteWalk, RandomWalk, Redraw

__all__ = [
    "AdaptiveLadder",
    "Birth",
    "BirthDeath",
    "Block",
    "Categorical",
    "DiscreteWalk",
    "Distribution",
    "Family",
    "FixedLadder",
    "Flat",
    "Gaussian",
    "LogUniform",
    "Model",
    "Move",
    "Normal",
    "Poisson",
    "Proposal",
    "RandomWalk",
    "Redraw",
    "Result",
    "Schedule",
    "SplitMerge",
    "StudentT",
    "Uniform",
    "default_schedule",
    "sample",
]
