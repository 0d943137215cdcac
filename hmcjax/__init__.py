"""Trans-dimensional Bayesian inference in JAX, and nuclear spin recovery from coherence traces.

Start with `read_trace`, `recover` and `Posterior.spins`. Other inverse problems use `hmcjax.mcmc`.
"""

from hmcjax.errors import FitWarning, InputError
from hmcjax.fitting.bagging import bag
from hmcjax.fitting.holdout import hold_out
from hmcjax.fitting.polish import best_fit
from hmcjax.fitting.posterior import Posterior, load
from hmcjax.fitting.recover import recover
from hmcjax.fitting.screening import screen
from hmcjax.fitting.updating import update
from hmcjax.mcmc.engine import devices
from hmcjax.physics.known import ReferenceSpins
from hmcjax.physics.lattices import diamond, silicon_carbide
from hmcjax.physics.simulate import Bath, random_bath, simulate
from hmcjax.physics.sites import Isotope, Sites
from hmcjax.physics.trace import Trace
from hmcjax.planning.entry import design
from hmcjax.planning.plan import Plan
from hmcjax.readers.sites import read_sites
from hmcjax.readers.spin_lists import read_spins
from hmcjax.readers.traces import read_trace
from hmcjax.version import __version__ as __version__

__all__ = [
    "Bath",
    "FitWarning",
    "InputError",
    "Isotope",
    "Plan",
    "Posterior",
    "ReferenceSpins",
    "Sites",
    "Trace",
    "bag",
    "best_fit",
    "design",
    "devices",
    "diamond",
    "hold_out",
    "load",
    "random_bath",
    "read_sites",
    "read_spins",
    "read_trace",
    "recover",
    "screen",
    "silicon_carbide",
    "simulate",
    "update",
]
