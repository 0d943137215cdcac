"""Delayed acceptance gives the true model's posterior, however wrong the surrogate is."""

from dataclasses import dataclass

import jax
import numpy as np
import pytest
from exactness import assert_biased, assert_exact
from mcmc import toy

from hmcjax import FitWarning, InputError, mcmc

pytestmark = [
    pytest.mark.usefixtures("quick_compilation"),
    pytest.mark.filterwarnings("ignore::hmcjax.FitWarning"),
]

SITES = toy.Toy(("site",))
SCHEDULE = mcmc.Schedule([mcmc.BirthDeath(), mcmc.RandomWalk("shift")], mcmc.FixedLadder(toy.BETAS))
LENGTH = {"ensembles": 32, "warmup": 30, "thin": 4}


@dataclass
class Outside:
    """The toy in plain Python. With `coupled` and `centre` it can be the surrogate instead."""

    coupled: float = 1.0
    centre: float = 2.0
    fails_at: int = 0
    calls: int = 0

    def __call__(self, point, inputs):
        self.calls += 1
        if self.calls == self.fails_at:
            raise RuntimeError("the solver diverged")
        strength = sum(toy.STRENGTH[site] for site in point.slots["site"][point.slots.mask])
        shift = float(point.params["shift"])
        return self.coupled * toy.site_term(strength) - 0.5 * (shift - self.centre) ** 2


def biased(point, inputs):
    return -0.5 * (point.params["shift"] - 1.3) ** 2


OUTSIDE = Outside()  # one object, so that every run here shares its compiled code


def fit(draws, outside=None, **options):
    vars(OUTSIDE).update(vars(outside or Outside()))
    prior = SITES.model().prior
    model = mcmc.Model(
        OUTSIDE,
        0.0,
        toy.as_given,
        slots=prior.item.parts,
        params=prior.params.parts,
        count=toy.COUNT,
        surrogate=biased,
    )
    return mcmc.sample(model, SCHEDULE, draws=draws, **LENGTH, **options)


def misfit(result):
    return SITES.misfit(jax.tree.map(lambda leaf: leaf[:, :, None], result._kept.point), [1.0])


def test_a_biased_surrogate_gives_the_enumerated_posterior_only_when_corrected():
    result = fit(120)
    assert_exact(misfit(result))
    assert result.true_calls == OUTSIDE.calls == 32 * (20 + 120)
    assert 0.3 < result.true_acceptance < 0.8
    np.testing.assert_allclose(
        result.predict(draws=2), result.draws["log_likelihood"].flat[[0, -1]], 1e-5
    )
    with pytest.raises(InputError, match="sampled the surrogate"):
        result.evidence()
    uncorrected = fit(30, Outside(coupled=0.0, centre=1.3))
    assert uncorrected.true_acceptance > 0.999
    assert_biased(misfit(uncorrected))


def test_the_draws_before_an_error_are_kept_and_resumed_from(tmp_path):
    with pytest.warns(FitWarning, match="raised RuntimeError.*diverged"):
        stopped = fit(5, Outside(fails_at=32 * 23 + 7), out=tmp_path)
    assert stopped.draws["k"].shape == (32, 3) and isinstance(stopped.error, RuntimeError)
    assert mcmc.Result.load(tmp_path).warnings == stopped.warnings
    resumed = fit(5, out=tmp_path, resume=True)
    assert (OUTSIDE.calls, resumed.true_calls) == (32 * 2, 32 * 25 + 7)
    jax.tree.map(np.testing.assert_array_equal, resumed.draws, fit(5).draws)
    with pytest.raises(RuntimeError, match="diverged"):
        fit(5, Outside(fails_at=1))
