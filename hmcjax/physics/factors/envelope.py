"""The decay of coherence from all causes but the nuclei."""

from typing import Any

import numpy as np

from hmcjax.physics.factors.factor import Factor, Parameter, Setup, Values
from hmcjax.physics.trace import Experiment

_LARGEST_LOG_EXPONENT = 5.0  # exp(−e⁵) is zero to float32, and the gradient stays finite


class Envelope(Factor):
    """exp(−(τ / decay_us)^stretch)."""

    names = ("decay_us", "stretch")

    log_tau: Any

    @classmethod
    def priors(cls, experiment: Experiment) -> tuple[Parameter, ...]:
        # Broad enough that no visible decay is likely too.
        return Parameter(30 * experiment.tau_us.max(), 3.5, True), Parameter(1.4, 0.4, True)

    @classmethod
    def of(cls, setup: Setup) -> "Envelope":
        return cls(np.log(np.maximum(setup.experiment.tau_us, 1e-30)))

    def value(self, values: Values) -> Any:
        xp = (self.log_tau + values["decay_us"] + values["stretch"]).__array_namespace__()
        log_exponent = values["stretch"] * (self.log_tau - xp.log(values["decay_us"]))
        return xp.exp(-xp.exp(xp.minimum(log_exponent, _LARGEST_LOG_EXPONENT)))
