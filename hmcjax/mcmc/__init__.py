"""Trans-dimensional MCMC for any model. It knows no physics.

Describe a problem as a `Model`, or several as a `Family`, and pass it to `sample`.
"""

from hmcjax.mcmc.adaptive_birth import AdaptiveBirth
from hmcjax.mcmc.birth_death import BirthDeath
from hmcjax.mcmc.defaults import default_schedule
from hmcjax.mcmc.distributions import Categorical, Distribution, Flat, LogUniform, Normal, Uniform
from hmcjax.mcmc.family import Family
from hmcjax.mcmc.hamiltonian import Hamiltonian
from hmcjax.mcmc.jump import Birth, SplitMerge
from hmcjax.mcmc.kinds import Kind, OnKind
from hmcjax.mcmc.likelihoods import Gaussian, Poisson, StudentT
from hmcjax.mcmc.model import Model
from hmcjax.mcmc.move import Move
from hmcjax.mcmc.multivariate import MultivariateWalk
from hmcjax.mcmc.result import Result
from hmcjax.mcmc.sample import sample
from hmcjax.mcmc.schedule import Block, Schedule
from hmcjax.mcmc.state import Proposal
from hmcjax.mcmc.tempering import AdaptiveLadder, FixedLadder
from hmcjax.mcmc.totals import Product, Sum
from hmcjax.mcmc.walks import DiscreteWalk, RandomWalk, Redraw
from hmcjax.mcmc.weighted_split import WeightedSplit

__all__ = [
    "AdaptiveBirth",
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
    "Hamiltonian",
    "Kind",
    "LogUniform",
    "Model",
    "Move",
    "MultivariateWalk",
    "Normal",
    "OnKind",
    "Poisson",
    "Product",
    "Proposal",
    "RandomWalk",
    "Redraw",
    "Result",
    "Schedule",
    "SplitMerge",
    "StudentT",
    "Sum",
    "Uniform",
    "WeightedSplit",
    "default_schedule",
    "sample",
]
