"""The model grows by one class for each effect."""

from typing import Any

import numpy as np
import pytest
from model import toy
from model.toy import quick_compilation  # noqa: F401

import hmcjax
from hmcjax.physics.factors import FACTORS
from hmcjax.physics.factors.factor import Factor, Parameter


class Ripple(Factor):
    """A made-up effect, which no spin could mimic."""

    names = ("ripple_depth",)
    wave: Any

    @classmethod
    def priors(cls, experiment):
        return (Parameter(0.05, 1.5, positive=True),)

    @classmethod
    def of(cls, setup):
        return cls(np.sin(3 * setup.experiment.tau_us) ** 2)

    def value(self, values):
        return 1 - values["ripple_depth"] * self.wave


@pytest.fixture
def ripple():
    FACTORS.append(Ripple)
    yield
    FACTORS.remove(Ripple)


@pytest.mark.filterwarnings("ignore::hmcjax.FitWarning")
def test_a_new_factor_is_simulated_fitted_and_predicted(ripple):
    def simulated(tau_us, noise=0.0, **factors):
        sequence = {"pulses": 4, "field_gauss": 60.0, "noise": noise}
        return hmcjax.simulate(hmcjax.Bath([4], [24]), tau_us, **sequence, factors=factors)

    tau_us, between = np.linspace(0.5, 16, 64), np.linspace(0.6, 19, 41)
    expected = 0.5 + (simulated(between).signal - 0.5) * (1 - 0.3 * np.sin(3 * between) ** 2)
    np.testing.assert_allclose(simulated(between, ripple_depth=0.3).signal, expected)

    settings = toy.FIXED | {"noise": 0.01, "couplings": "table", "capacity": 2, "effort": 0.15}
    fit = hmcjax.recover(simulated(tau_us, 0.01, ripple_depth=0.3), toy.SITES, **settings)
    depth = fit.draws["ripple_depth"]
    assert depth.std() < 0.02 and abs(depth.mean() - 0.3) < 4 * depth.std()
    np.testing.assert_allclose(fit.predict(between), expected, atol=0.015)
