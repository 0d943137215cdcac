"""Trans-dimensional Bayesian inference in JAX, and nuclear spin recovery from coherence traces.

Start with `read_trace`, `recover` and `Posterior.spins`. Other inverse problems use `hmcjax.mcmc`.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

from hmcjax.version import __version__ as __version__

if TYPE_CHECKING:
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

# Each is imported on first use, so that a command, or `hmcjax.mcmc`, loads only what it needs.
_MODULES = {
    "errors": ("FitWarning", "InputError"),
    "fitting.bagging": ("bag",),
    "fitting.holdout": ("hold_out",),
    "fitting.polish": ("best_fit",),
    "fitting.posterior": ("Posterior", "load"),
    "fitting.recover": ("recover",),
    "fitting.screening": ("screen",),
    "fitting.updating": ("update",),
    "mcmc.engine": ("devices",),
    "physics.known": ("ReferenceSpins",),
    "physics.lattices": ("diamond", "silicon_carbide"),
    "physics.simulate": ("Bath", "random_bath", "simulate"),
    "physics.sites": ("Isotope", "Sites"),
    "physics.trace": ("Trace",),
    "planning.entry": ("design",),
    "planning.plan": ("Plan",),
    "readers.sites": ("read_sites",),
    "readers.spin_lists": ("read_spins",),
    "readers.traces": ("read_trace",),
}

if not TYPE_CHECKING:  # or a misspelt name would pass the type checker

    def __getattr__(name: str) -> object:
        for module, names in _MODULES.items():
            if name in names:
                return globals().setdefault(name, getattr(import_module(f"hmcjax.{module}"), name))
        if name.isidentifier() and not name.startswith("_") and find_spec(f"hmcjax.{name}"):
            return import_module(f"hmcjax.{name}")
        raise AttributeError(f"module 'hmcjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
