from dataclasses import replace

import jax
import numpy as np
import pytest
from model.toy import with_lines

import hmcjax
from hmcjax.analysis.metrics import detection_rates
from hmcjax.fitting.updating import pose_update
from hmcjax.mcmc.diagnostics import effective_size


def errors_apart(one, other):
    """The difference of two means, in Monte Carlo standard errors."""
    variance = sum(x.var() / effective_size(x) for x in (one, other))
    return abs(one.mean() - other.mean()) / np.sqrt(variance)


def test_an_update_agrees_with_a_fresh_joint_fit(fit, second, joint, bath):
    updated = hmcjax.update(fit, second, seed=5)
    assert [trace.name for trace in updated.traces] == ["first", "second"]
    assert "stretch = 1, bath_strength = 0" in updated.notes[-1]
    assert detection_rates(fit, bath)[3] < 0.7
    assert detection_rates(updated, bath).min() > 0.95
    assert detection_rates(joint, bath).min() > 0.95
    for name in ("k", "log_likelihood"):
        assert errors_apart(*(p.draws[name].astype(float) for p in (updated, joint))) < 4
    for name in ("offset", "amplitude", "noise"):
        for at in (0, 1):
            own, fresh = (p.draws[name][..., at] for p in (updated, joint))
            assert errors_apart(own, fresh) < 4
            assert own.std() == pytest.approx(fresh.std(), rel=0.35)
    assert errors_apart(*(p.draws["log_likelihood"] for p in (fit, joint))) > 20


def test_the_start_already_fits_both_traces(joint, fit, second, bath, invented, options):
    earlier = invented(bath, **options)
    for name in ("offset", "amplitude", "decay_us", "noise"):
        earlier.draws[name][:] = np.median(fit.draws[name])
    problem, _ = pose_update(earlier, second)
    start = problem.start(0)
    values = problem.model.nuisance.physical(start.params, start.slots.count.shape)
    np.testing.assert_allclose(values["offset"][:, 0], np.median(fit.draws["offset"]), rtol=1e-5)
    np.testing.assert_allclose(np.median(values["amplitude"][:, 1]), -0.2, atol=0.03)
    assert np.median(values["noise"][:, 1]) < 0.2 * second.signal.std()


@pytest.mark.parametrize("couplings", ["table", "relaxed", "free"])
def test_the_start_holds_the_earlier_spins(couplings, invented, bath, second):
    known = hmcjax.ReferenceSpins([70, -80], [25, 35], a_par_err=[0.5, np.nan])
    site = -1 if couplings == "free" else bath.site
    spins = hmcjax.Bath(bath.a_par_khz, bath.a_perp_khz, site=site)
    earlier = with_lines(invented(spins, couplings=couplings, known=known))
    problem, _ = pose_update(earlier, second, capacity=9)
    start = problem.start(0)
    draws = problem.spin_draws(start)
    assert (draws["k"] == 6).all()
    np.testing.assert_allclose(draws["a_par_khz"][:, 1:6] - [-80, *bath.a_par_khz], 0, atol=1e-4)
    if couplings == "table":
        np.testing.assert_array_equal(draws["site"][0, 2:6], spins.site)
    else:
        np.testing.assert_allclose(draws["splitting_hz"][:, 2:6], 400, rtol=1e-5)
    assert draws["a_par_khz"][0, 0] == pytest.approx(earlier.draws["a_par_khz"][0, 0, 0])
    log_prior = jax.jit(jax.vmap(type(problem.model.prior).log_prob, (None, 0)))
    params = {name: start.params[name] for name in problem.model.prior.params.parts}
    assert np.isfinite(log_prior(problem.model.prior, replace(start, params=params))).all()


def test_warm_up_is_only_as_hot_as_the_new_trace_is_surprising(invented, bath, problem_of):
    fixed = {"offset": 0.5, "amplitude": 0.5, "decay_us": np.inf, "bath_strength": 0, "noise": 1e-3}
    traces = [
        hmcjax.simulate(bath, np.linspace(1, last, 80), pulses=16, field_gauss=field)
        for last, field in ((8, 311), (30, 40))
    ]

    def first_beta(spins):
        earlier = invented(spins, traces[:1], couplings="table", **fixed)
        return pose_update(earlier, traces[1])[0].schedule.ladder.warmup_factor(0)

    fresh = problem_of(invented(bath, traces, couplings="table", **fixed))
    lacking = hmcjax.Bath(bath.a_par_khz[:3], bath.a_perp_khz[:3], site=bath.site[:3])
    assert first_beta(bath) > 0.5
    assert fresh.schedule.ladder.warmup_factor(0) < first_beta(lacking) < 0.1


def test_settings_for_each_trace_must_cover_the_new_ones(invented, bath, first, second):
    earlier = with_lines(invented(bath, (first, second), noise=[0.01, 0.004]))
    with pytest.raises(hmcjax.InputError, match="Give noise for all 3"):
        hmcjax.update(earlier, first[:40])
    problem, notes = pose_update(earlier, first[:40], noise=[0.01, 0.004, 0.1])
    noise = problem.model.nuisance.physical({}, ())["noise"]
    np.testing.assert_allclose(noise, [0.01, 0.004, 0.1])
    assert len(notes) == 1


def test_bad_updates_are_refused(fit, first, second):
    for traces, settings, message in [
        ([], {}, "no trace to add"),
        ("second.csv", {}, "read_trace"),
        (first, {}, "count twice"),
        ([second, second], {}, "count twice"),
        (second, {"couplings": "free"}, "keeps the run's couplings"),
        (second, {"preset": "paper"}, "keeps the run's preset"),
        (second, {"capacity": 2}, "hold up to"),
        (second, {"efort": 2}, "Did you mean effort"),
    ]:
        with pytest.raises(hmcjax.InputError, match=message):
            hmcjax.update(fit, traces, **settings)
    assert pose_update(fit, second, couplings="table")[0].settings.capacity == 7
