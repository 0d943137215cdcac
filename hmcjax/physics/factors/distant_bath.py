"""The broad dips of the sites that are too weak to resolve."""

from typing import Any

import numpy as np

from hmcjax.physics.background import bath_depth
from hmcjax.physics.factors.factor import Factor, Parameter, Setup, Values
from hmcjax.physics.trace import Experiment, delayed


class DistantDips(Factor):
    """exp(−bath_strength · depth), where a strength of 1 is that of the sites' abundance.

    To these weak spins a change of field looks like a delay in proportion to τ, so the depth is
    tabulated against the delay alone.
    """

    names = ("bath_strength",)

    depths: Any  # (node, point)
    tau_us: Any
    first_delay_us: Any
    delay_step_us: Any

    @classmethod
    def priors(cls, experiment: Experiment) -> tuple[Parameter, ...]:
        return (Parameter(0.1, 3.5, True),)  # a purified sample is likely too

    @classmethod
    def of(cls, setup: Setup) -> "DistantDips":
        experiment, sites, delays = setup
        depths = np.stack([bath_depth(sites, delayed(experiment, delay)) for delay in delays])
        step = (delays[-1] - delays[0]) / max(len(delays) - 1, 1) + 1e-12
        return cls(depths, experiment.tau_us, delays[0], step)

    def value(self, values: Values) -> Any:
        xp = (self.tau_us + values["bath_strength"]).__array_namespace__()
        depth, last = self.depths[0], len(self.depths) - 1
        if last:
            delay = values["field_shift"] * self.tau_us + values["delay_us"]
            place = xp.clip((delay - self.first_delay_us) / self.delay_step_us, 0, last)
            nearness = 1 - xp.abs(place[..., None, :] - xp.arange(last + 1)[:, None])
            depth = xp.sum(xp.maximum(nearness, 0) * self.depths, axis=-2)
        return xp.exp(-values["bath_strength"] * depth)
