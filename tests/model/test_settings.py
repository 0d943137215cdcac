import json

import numpy as np
import pytest
from model import toy

from hmcjax import InputError, ReferenceSpins, Sites, Trace, recover
from hmcjax.model.settings import Settings


@pytest.fixture(autouse=True)
def nothing_compiles(monkeypatch):
    def refuse(*_):
        raise AssertionError("Bad input reached the compiler.")

    monkeypatch.setattr("hmcjax.mcmc.run.ShardedScan", refuse)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"coupling": "table"}, "Did you mean couplings"),
        ({"xyzzy": 1}, "Choose from"),
        ({"couplings": "lattice"}, "'table', 'relaxed', 'free'"),
        ({"preset": "fast"}, "preset is 'fast'"),
        ({"count_prior": "poisson"}, "count_prior"),
        ({"seed": -1}, "seed is -1"),
        ({"capacity": 0}, "capacity is 0"),
        ({"capacity": 2.5}, "whole number"),
        ({"ensembles": True}, "ensembles"),
        ({"draws": 0}, "draws"),
        ({"effort": 0}, "effort"),
        ({"effort": np.nan}, "effort"),
        ({"time_budget_s": -1}, "time.budget"),
        ({"wasserstein": 1.5}, "from 0 to 1"),
        ({"wasserstein": 1}, "Give noise"),
        ({"wasserstein": 0.5, "dof": 4}, "Gaussian noise only"),
        ({"noise": 0}, "above zero"),
        ({"noise": "small"}, "must be a number"),
        ({"noise": [0.1, 0.2]}, "2 values for 1 trace"),
        ({"noise": {"centre": 0.1}}, "'centre' and 'spread'"),
        ({"noise": {"centre": 0.1, "spread": 0}}, "spread of noise"),
        ({"offset": np.nan}, "finite"),
        ({"amplitude": 0}, "not zero"),
        ({"decay_us": -3}, "inf for no decay"),
        ({"bath_strength": -1}, "zero or more"),
        ({"dof": 2}, "above 2"),
        ({"field_uncertainty_gauss": -1}, "standard deviation"),
        ({"field_uncertainty_gauss": 30}, "over a tenth"),
        ({"known": [(10, 20)]}, "ReferenceSpins"),
        ({"preset": "paper", "couplings": "free"}, "pins couplings"),
        ({"preset": "paper", "delay_uncertainty_us": 0.1}, "infers only"),
        ({"preset": "paper", "walk_radius_ang": 0.1}, "larger radius"),
    ],
    ids=str,
)
def test_a_bad_setting_is_named(settings, message):
    with pytest.raises(InputError, match=message):
        recover(toy.TRACE, toy.SITES, **settings)


BARE = Sites.from_couplings([10, 20], [30, 40])


@pytest.mark.parametrize(
    ("traces", "sites", "settings", "message"),
    [
        ([], BARE, {}, "no trace"),
        (toy.TRACE.signal, BARE, {}, "read_trace"),
        (toy.TRACE, "table.txt", {}, "read_sites"),
        (Trace([0, 0], [1, 0.9], pulses=4, field_gauss=60), BARE, {}, "Every τ"),
        (Trace([1, 2], [1, 1], pulses=4, field_gauss=60), BARE, {}, "constant"),
        (toy.TRACE, BARE, {"preset": "paper"}, "lacks positions"),
        (toy.TRACE, BARE, {"known": ReferenceSpins(5, 9, isotope="29Si")}, "29Si"),
    ],
)
def test_input_that_cannot_be_fitted_is_named(traces, sites, settings, message):
    with pytest.raises(InputError, match=message):
        recover(traces, sites, **settings)


def test_the_preset_has_the_published_settings():
    problem = toy.problem_of(preset="paper", capacity=None)
    length, blocks = problem.length, problem.schedule.blocks
    assert [block.repeats for block in blocks] == [25, 50, 100]
    assert (blocks[0].move.radius, problem.settings.walk_radius_ang) == (0.01, 5.0)
    assert (length.ensembles, problem.settings.capacity) == (5, 50)
    assert problem.settings.noise**2 == pytest.approx(0.1)
    steps = 175 * length.thin * np.array([length.warmup, length.warmup + length.draws])
    np.testing.assert_allclose(steps, [10_000, 25_000], atol=175)


def test_settings_survive_json():
    settings = Settings.of(
        noise=np.array([0.1, 0.2]),
        decay_us={"centre": 30.0, "spread": 0.5},
        known=ReferenceSpins([5, 7], [9, 3], a_par_err=0.2, isotope=["29Si", "13C"]),
    )
    again = Settings.from_json(json.loads(json.dumps(settings.as_json())), toy.SITES.isotopes)
    assert again.as_json() == settings.as_json()
