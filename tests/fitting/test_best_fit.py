import jax
import numpy as np
import pytest
from model.toy import with_lines
from scipy.optimize import least_squares

import hmcjax
from hmcjax.fitting import polish
from hmcjax.physics.signal import signals


def column(table, quantity, name="best_fit"):
    return table.loc[table["quantity"] == quantity, name].to_numpy()


def signal_of(trace, a_par, a_perp, **readout):
    measurement = {"pulses": trace.pulses, "field_gauss": trace.field_gauss, "noise": 0}
    bath = hmcjax.Bath(a_par, a_perp)
    return hmcjax.simulate(bath, trace.tau_us, **measurement, **readout).signal


def residual_of(table, trace):
    readout = {name: column(table, name)[0] for name in ("offset", "amplitude", "decay_us")}
    couplings = column(table, "a_par_khz"), column(table, "a_perp_khz")
    return np.sqrt(np.mean((trace.signal - signal_of(trace, *couplings, **readout)) ** 2))


def test_it_starts_from_the_best_draw_and_reports_its_own_residual(fit, first):
    table = hmcjax.best_fit(fit)
    best = fit.draws["log_likelihood"].max()
    assert column(table, "log_likelihood", "start")[0] == pytest.approx(best, abs=0.05)
    assert column(table, "log_likelihood")[0] > best + 0.5
    assert column(table, "rms_residual")[0] == pytest.approx(residual_of(table, first), rel=1e-6)
    assert "stretch" not in set(table["quantity"])  # it was fixed
    assert not jax.config.jax_enable_x64
    strongest = table[table["of"] == "spin 1"].iloc[0]
    assert strongest["posterior"] == fit.spins().loc[1, "a_par_khz"]
    assert strongest["start"] == pytest.approx(strongest["posterior"])


def test_it_leaves_a_wrong_table_for_the_least_squares_optimum(fit, first, bath, invented, options):
    wrong = hmcjax.Bath(bath.a_par_khz[:3] + [1, -1, 1], bath.a_perp_khz[:3] + [-2, 2, 2])
    start = invented(wrong, **options)
    start.draws["offset"][:], start.draws["amplitude"][:] = 0.52, 0.45
    table = hmcjax.best_fit(start)

    def misfit(x):
        return first.signal - signal_of(first, x[:3], x[3:6], offset=x[6], amplitude=x[7])

    exact = least_squares(misfit, [*bath.a_par_khz[:3], *bath.a_perp_khz[:3], 0.5, 0.5])
    assert column(table, "rms_residual", "start")[0] > 0.03
    assert column(table, "rms_residual")[0] == pytest.approx(np.std(exact.fun), rel=0.03)
    found = np.sort(column(table, "a_par_khz"))
    np.testing.assert_allclose(found, np.sort(exact.x[:3]), atol=0.15)


def test_it_is_never_worse_than_its_start(fit):
    for draw in [(0, 0), (1, 17), (1, -1)]:
        row = hmcjax.best_fit(fit, draw).iloc[0]
        assert row["start"] == pytest.approx(fit.draws["log_likelihood"][draw], abs=0.05)
        assert row["best_fit"] >= row["start"]


def test_an_empty_bath_polishes_its_readout(invented, options):
    table = hmcjax.best_fit(invented(hmcjax.Bath([], []), **options))
    assert column(table, "a_par_khz").size == 0
    assert table.loc[0, "best_fit"] > table.loc[0, "start"]


KNOWN = hmcjax.ReferenceSpins([30, -20], [25, 35], a_par_err=[0.5, np.nan], isotope=["13C", "29Si"])


@pytest.mark.parametrize(
    "settings",
    [{"preset": "paper"}, {"known": KNOWN, "field_uncertainty_gauss": 0.5, "couplings": "free"}],
)
def test_the_polished_model_is_the_model_of_the_draws(
    settings, invented, problem_of, first, second
):
    sites = hmcjax.Sites.from_couplings(
        [40, -30], [30, 20], isotope=["13C", "29Si"], position_ang=[[3, 0, 0], [0, 4, 1]]
    )
    bath = hmcjax.Bath(sites.a_par_khz, sites.a_perp_khz, sites.isotope, sites.isotopes, [0, 1])
    posterior = with_lines(invented(bath, (first, second), sites, **settings))
    draw = polish._chosen_draw(posterior, (1, 3))
    configuration, start = polish._configuration(problem_of(posterior).model, draw)
    residual = jax.jit(type(configuration).residual)(configuration, start)
    flat, paper = {name: x[None] for name, x in draw.items()}, "preset" in settings
    for at, trace in enumerate(posterior.traces):
        expected = trace.signal - signals(flat, trace, sites, at, damp_whole=paper)[0]
        own = residual[80 * at : 80 * at + 80] * configuration.model.nuisance.unit[at]
        np.testing.assert_allclose(own, expected, atol=1e-3)
    if not paper:
        np.testing.assert_array_equal(configuration.spread[:2], [[0.5, 0], [0, 0]])


@pytest.mark.parametrize("draw", [3, (0,), (2, 0), (0, 10**6), (0.0, 1.0), "best"])
def test_a_draw_that_is_not_there_is_refused(fit, draw):
    with pytest.raises(hmcjax.InputError, match=r"pair \(chain, draw\)"):
        hmcjax.best_fit(fit, draw)


def test_the_default_device_is_not_asked_for_float64(fit, monkeypatch):
    """The second CPU device stands for an accelerator that has none."""
    host, accelerator = jax.devices("cpu")[:2]
    used, polished = set(), polish._polished

    def watched(configuration, *vectors):
        assert all(vector.dtype == np.float64 for vector in vectors)
        used.update(*(vector.devices() for vector in vectors))
        return polished(configuration, *vectors)

    monkeypatch.setattr(polish, "_polished", watched)
    with jax.default_device(accelerator):
        hmcjax.best_fit(fit)
    assert used == {host}
