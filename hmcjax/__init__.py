"""Trans-dimensional Bayesian inference in JAX, and nuclear spin recovery from coherence traces.

Start with `read_trace`, `recover` and `Posterior.spins`. Other inverse problems use `hmcjax.mcmc`.
"""

from hmcjax.analysis.posterior import Posterior
from hmcjax.errors import FitWarning, InputError
from hmcjax.io.runs import load
from hmcjax.io.sites import read_sites
from hmcjax.io.spin_lists import read_spins
from hmcjax.io.traces import read_trace
from hmcjax.mcmc.devices import devices
from hmcjax.planning.entry import design
from hmcjax.planning.plan import Plan
from hmcjax.spins.bagging import bag
from hmcjax.spins.holdout import hold_out
from hmcjax.spins.known import ReferenceSpins
from hmcjax.spins.lattices import diamond, silicon_carbide
from hmcjax.spins.polish import best_fit
from hmcjax.spins.recover import recover
from hmcjax.spins.screening import screen
from hmcjax.spins.simulate import Bath, random_bath, simulate
from hmcjax.spins.sites import Isotope, Sites
from hmcjax.spins.trace import Trace
from hmcjax.spins.updating import update

__version__ = "0.1.0"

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
