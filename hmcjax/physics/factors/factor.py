"""The interface of a factor of the signal."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np

from hmcjax.physics.sites import Sites
from hmcjax.physics.trace import Experiment

# By name, each broadcasting against the points. `field_shift` and `delay_us` are there too, if
# they are inferred. They are NumPy arrays on the host, and JAX arrays in a fit.
Values = Mapping[str, Any]


class Parameter(NamedTuple):
    """A Gaussian prior, of the logarithm if the parameter is `positive`. Each trace has its own."""

    centre: float
    spread: float
    positive: bool = False


class Setup(NamedTuple):
    """The points at which a factor will be asked for."""

    experiment: Experiment
    sites: Sites
    delays_us: np.ndarray  # (node, point): even steps over the errors of timing that may occur


class Factor(eqx.Module):
    """One effect. An instance holds whatever can be computed ahead for its points."""

    names: ClassVar[tuple[str, ...]]
    # A smooth factor is fitted by Gauss–Newton steps. One with narrow dips needs jumps.
    smooth: ClassVar[bool] = True

    @classmethod
    def wanted(cls, options: Mapping[str, Any]) -> bool:
        """Whether a fit or a simulation with these settings has the factor."""
        return True

    @classmethod
    @abc.abstractmethod
    def priors(cls, experiment: Experiment) -> tuple[Parameter, ...]:
        """One for each of `names`."""

    @classmethod
    @abc.abstractmethod
    def of(cls, setup: Setup) -> "Factor": ...

    @abc.abstractmethod
    def value(self, values: Values) -> Any:
        """The factor at each point."""
