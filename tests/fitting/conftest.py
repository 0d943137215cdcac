"""One small defect, whose fits need two compiled samplers: a batch, and one for two traces."""

from dataclasses import replace

import numpy as np
import pytest

import hmcjax
from hmcjax.fitting.batches import fit_batches
from hmcjax.fitting.followup import settings_of
from hmcjax.fitting.problem import Problem
from hmcjax.fitting.recover import pose


@pytest.fixture(scope="session")
def sites():
    rng = np.random.default_rng(0)
    a_par, a_perp = rng.uniform(-60, 60, 20), rng.uniform(25, 60, 20)
    # The first trace barely sees the last sites, and neither trace sees the very last.
    weak_par, weak_perp = [9, -14, 20, -25, 40], [3, 3, 3, 3, 0]
    return hmcjax.Sites.from_couplings([*a_par, *weak_par], [*a_perp, *weak_perp])


@pytest.fixture(scope="session")
def bath(sites):
    """Three strong spins and a weak one."""
    chosen = [2, 7, 11, 21]
    return hmcjax.Bath(sites.a_par_khz[chosen], sites.a_perp_khz[chosen], site=chosen)


@pytest.fixture(scope="session")
def options():
    return {"couplings": "table", "capacity": 7, "effort": 0.4, "bath_strength": 0, "stretch": 1}


@pytest.fixture(scope="session")
def first(bath):
    tau_us = np.linspace(0.3, 8, 80)
    return hmcjax.simulate(bath, tau_us, pulses=16, field_gauss=311, noise=0.01, name="first")


@pytest.fixture(scope="session")
def second(bath):
    """At a field where the weak spin is plain to see, and upside down on another scale."""
    readout = {"noise": 0.004, "offset": -0.1, "amplitude": -0.2}
    tau_us = np.linspace(5, 25, 80)
    return hmcjax.simulate(
        bath, tau_us, pulses=32, field_gauss=80, seed=1, name="second", **readout
    )


@pytest.fixture(scope="session")
def fit(first, sites, options):
    """The first trace alone. It is fitted beside another, so that bagging shares its sampler."""
    problems = [pose(trace, sites, **options) for trace in (first, first[1:])]
    return next(fit_batches(problems, [0, 1]))


@pytest.fixture(scope="session")
def joint(first, second, sites, options):
    return hmcjax.recover([first, second], sites, **options)


@pytest.fixture(scope="session")
def invented(fit):
    """Makes a posterior of any settings without sampling, from spins that every draw holds."""

    def make(bath, traces=fit.traces, sites=fit.sites, **options):
        problem = pose(list(traces), sites, **{"capacity": 7, **options})
        rng, shape = np.random.default_rng(0), (2, 10)
        draws = problem.spin_draws(problem.model.start(rng, 20))
        params = problem.model.nuisance.start(problem.traces, rng, 20)
        draws |= problem.model.nuisance.physical(params, (20,))
        draws = {name: np.array(x).reshape(*shape, *x.shape[1:]) for name, x in draws.items()}
        known = len(options.get("known", ()))
        slots = known + 2 * np.arange(len(bath))  # with gaps between them
        for name in ("a_par_khz", "a_perp_khz", "isotope", "site"):
            draws[name][..., slots] = getattr(bath, name)
        draws["k"] += len(bath)
        draws["log_likelihood"] = rng.normal(size=shape)
        draws["rms_residual"] = draws["noise"]
        settings = problem.settings.as_json() | {"known_count": known}
        return replace(fit, draws=draws, traces=problem.traces, sites=sites, settings=settings)

    return make


@pytest.fixture(scope="session")
def problem_of():
    return lambda posterior: Problem(posterior.traces, posterior.sites, settings_of(posterior))
