import numpy as np
import pytest

import hmcjax
from hmcjax.fitting.bagging import resampled
from hmcjax.fitting.followup import match_rows


def test_true_spins_come_back_and_a_false_one_does_not(invented, bath, sites, options):
    chosen = [*bath.site[:3], 5]
    claimed = hmcjax.Bath(sites.a_par_khz[chosen], sites.a_perp_khz[chosen], site=chosen)
    table = hmcjax.bag(invented(claimed, **options), 3)
    false = np.isclose(table["a_par_khz"], sites.a_par_khz[5])
    assert table["probability"].tolist() == [1, 1, 1, 1]
    np.testing.assert_array_equal(table["stability"], ~false)
    np.testing.assert_allclose(table["bagged_probability"], ~false, atol=0.05)
    np.testing.assert_array_equal(table["a_par_spread_khz"].isna(), false)


def test_a_run_with_no_spins_gives_an_empty_table(invented, options):
    table = hmcjax.bag(invented(hmcjax.Bath([], []), **options))
    assert table.empty and "stability" in table


def test_a_resample_draws_whole_points_with_replacement():
    tau_us = np.arange(1.0, 1001)
    trace = hmcjax.Trace(tau_us, -tau_us, pulses=tau_us, field_gauss=311, noise=2 * tau_us)
    copy = resampled(trace, np.random.default_rng(0))
    assert len(copy) == 1000
    assert np.unique(copy.tau_us).size == pytest.approx(1000 * (1 - np.exp(-1)), abs=40)
    for values in (-copy.signal, copy.pulses, copy.noise / 2):
        np.testing.assert_array_equal(values, copy.tau_us)


def test_one_spin_stands_for_one_row_of_its_isotope(invented, sites):
    twins = hmcjax.Bath(sites.a_par_khz[[2, 2]], sites.a_perp_khz[[2, 2]], site=2)
    posterior = invented(twins, couplings="table")
    draws = {
        "a_par_khz": sites.a_par_khz[2] + np.array([[0, 0], [np.nan, 0], [0, 0.3], [0, 0]]),
        "a_perp_khz": np.full((4, 2), sites.a_perp_khz[2]),
        "isotope": np.array([[0, 0], [0, 0], [0, 0], [1, 1]]),
    }
    slots = np.sort(match_rows(posterior, posterior.spins(), draws))
    assert slots.tolist() == [[0, 1], [-1, 1], [-1, 0], [-1, -1]]


@pytest.mark.parametrize("resamples", [0, 1, 2.5])
def test_too_few_resamples_are_refused(fit, resamples):
    with pytest.raises(hmcjax.InputError, match="number of resamples"):
        hmcjax.bag(fit, resamples)


@pytest.mark.parametrize("check", [hmcjax.bag, hmcjax.hold_out, hmcjax.best_fit])
def test_a_path_is_no_posterior(check):
    with pytest.raises(hmcjax.InputError, match=r"load\(folder\)"):
        check("run")
