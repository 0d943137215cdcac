"""The model's log-likelihood and signal against the textbook formula in float64."""

import numpy as np
import pytest
from model import toy
from model.toy import quick_compilation  # noqa: F401
from scipy.special import ndtr

from benchmarks import oracle
from hmcjax import ReferenceSpins, Trace, recover
from hmcjax.fitting.recover import pose
from hmcjax.model.known import KNOWN
from hmcjax.model.nuisance import GAUSSIAN_DOF
from hmcjax.physics import signal

DRAWS = 8
TAU_US = np.linspace(0.5, 20, 30)
PLAIN = toy.measure([0, 4], TAU_US, noise=0.03)
BARS = toy.measure([0, 4], TAU_US, noise=0.03, bars=np.geomspace(0.01, 0.1, 30), pulses=8)
MIXED = toy.measure(
    [0, 4],
    TAU_US[:21],
    noise=0.03,
    pulses=np.resize([2, 16, 32], 21),
    field_gauss=np.resize([60.0, 400.0], 21),
    transition=np.resize([1, 1, -1, -1, -1], 21),
)
COUNTS = Trace(TAU_US, 5e4 - 8e3 * PLAIN.signal, pulses=4, field_gauss=60.0)
# Out of order and with a gap, and long enough for four lines.
LONG = toy.measure([0, 4], np.r_[60:40:-2.0, 5:25:2.0], noise=0.03, pulses=16)
TILTED = toy.measure([0], TAU_US, 0.03, sites=toy.TENSOR_SITES, pulses=8, tilt_deg=25.0)
HALVES = toy.measure([0], TAU_US, noise=0.03, levels=(0.5, 1.5))
KNOWN_SPINS = ReferenceSpins(
    [30.0, -20.0], [25.0, 9.0], a_par_err=[1.0, np.nan], a_perp_err=2.0, isotope=["13C", "29Si"]
)
AXIS = {"field_uncertainty_gauss": 0.5, "delay_uncertainty_us": 0.02, "bath_strength": 0.0}
TAILS = {"dof": {"centre": 8.0, "spread": 1.0}}
CASES = {
    "Student's t with error bars": (BARS, {"couplings": "table", **TAILS}),
    "raw counts, upside down": (COUNTS, {"couplings": "free", "dof": np.inf}),
    "several traces": ((BARS, MIXED, COUNTS), {"dof": [2.5, np.inf, 40.0]}),
    "field, delay and known spins": ((PLAIN, MIXED), {"known": KNOWN_SPINS, **AXIS, **TAILS}),
    "table with a delay": (PLAIN, {"couplings": "table", "noise": 0.05, **AXIS}),
    "four lines and correlated residuals": (
        LONG,
        {"correlation": {"centre": 0.0, "spread": 0.3}, **TAILS},
    ),
    "a tilt and ¹⁴N": (TILTED, {"sites": toy.TENSOR_SITES, "bath_strength": 0.0, **TAILS}),
    "other levels": (HALVES, {"splittings": False, **TAILS}),
    "paper": (PLAIN, {"preset": "paper"}),
}


def scattered(traces, settings):
    """A problem, some points of it, and the same as physical values."""
    problem = pose(traces, capacity=4, **{"sites": toy.SITES} | settings)
    rng, tilted = np.random.default_rng(0), problem.experiment.tilted
    kind = problem.settings.couplings
    draws = oracle.draw_baths(rng, DRAWS, problem.sites, kind, 4, problem.splittings, tilted)
    shape = (DRAWS, len(problem.traces))
    span = np.array([np.ptp(trace.signal) for trace in problem.traces])
    values = {
        "offset": [trace.signal.mean() for trace in problem.traces] + span * rng.random(shape) / 4,
        "amplitude": span * rng.uniform(-1, 1, shape),
        "decay_us": rng.uniform(10, 100, shape),
        "stretch": rng.uniform(0.7, 3, shape),
        "bath_strength": rng.uniform(1, 30, shape),
        "noise": span * rng.uniform(0.03, 0.3, shape),
        "dof": rng.uniform(2.1, 30, shape),
        "field_shift": rng.normal(0, 0.002, shape),
        "delay_us": rng.normal(0, 0.02, shape),
    }
    for name in values:
        if name not in problem.model.nuisance.inferred:
            fixed = getattr(problem.settings, name, None)
            if name != "decay_us" or fixed is not None:
                values[name] = np.broadcast_to(
                    oracle.PLAIN[name] if fixed is None else fixed, shape
                )
    optional = {
        "correlation": rng.uniform(-0.5, 0.9, shape),
        "azimuth_deg": rng.uniform(0, 360, shape),
    }
    for line in (1, 2):
        optional[f"n14_shift_{line}_khz"] = rng.normal(0, 10, shape)
        optional[f"n14_mixing_{line}_khz"] = rng.uniform(100, 400, shape)
    draws |= values | {n: value for n, value in optional.items() if n in problem.nuisance.centre}
    point = None if "known" in settings else toy.as_point(problem, draws)
    if "known" in settings:
        z = rng.normal(size=(DRAWS, 2, 4))
        first = {
            "a_par_khz": KNOWN_SPINS.a_par_khz + [1.0, 0.0] * z[..., 0],
            "a_perp_khz": KNOWN_SPINS.a_perp_khz + 2.0 * z[..., 1],
            "isotope": np.tile([0, 1], (DRAWS, 1)),
            "site": np.full((DRAWS, 2), -1),
        }
        first |= oracle.lines_at(ndtr(z[..., 2:]), first["isotope"], toy.SITES)
        draws |= {name: np.hstack([own, draws[name]]) for name, own in first.items()}
        draws["k"] = draws["k"] + 2
        point = toy.as_point(problem, draws).with_params(**{KNOWN: z})
    return problem, point, draws


@pytest.mark.parametrize("case", CASES)
def test_log_likelihood(case):
    problem, point, draws = scattered(*CASES[case])
    if problem.settings.heavy_tailed:
        draws["dof"] = np.minimum(draws["dof"], GAUSSIAN_DOF)
    expected = oracle.log_likelihood(draws, problem.traces, problem.sites, case == "paper")
    np.testing.assert_allclose(toy.evaluate(problem, point)[0], expected, rtol=1e-4, atol=2e-3)


@pytest.mark.parametrize("case", CASES)
def test_draws_are_reported_in_the_traces_own_units(case):
    problem, point, draws = scattered(*CASES[case])
    site = None if "site" in point.slots.values else draws["site"][:, -4:]
    found = toy.as_draws(problem, point, site)
    assert found.keys() == draws.keys()
    for name, values in found.items():
        # Known spins' lines are computed on the device, in float32.
        rtol = 1e-4 if name.endswith("_hz") and KNOWN in point.params else 1e-9
        np.testing.assert_allclose(values, draws[name], rtol=rtol, atol=1e-12, err_msg=name)


@pytest.mark.parametrize("case", CASES)
def test_signals(case):
    problem, _, draws = scattered(*CASES[case])
    if problem.splittings and problem.lines < 4:  # with no width, two lines are the same as four
        draws["width_hz"] = 0 * draws["width_hz"]
    for number, trace in enumerate(problem.traces):
        found = signal.signals(draws, trace, problem.sites, number, damp_whole=case == "paper")
        expected = oracle.signal(draws, trace, problem.sites, number, case == "paper")
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-4 * np.ptp(trace.signal))


def test_the_distant_bath_follows_the_field_and_the_delay():
    """Both the model and `signals` interpolate it, so they need only follow most of its change."""
    axis = {"field_uncertainty_gauss": 0.2, "delay_uncertainty_us": 0.02, "dof": np.inf}
    problem, point, draws = scattered(PLAIN, axis | {"splittings": False})
    exact = oracle.signal(draws, PLAIN, toy.SITES)
    spins_only = oracle.signal(draws | {"bath_strength": 0 * draws["noise"]}, PLAIN, toy.SITES)
    assert np.abs(exact - spins_only).max() > 0.02
    np.testing.assert_allclose(signal.signals(draws, PLAIN, toy.SITES), exact, atol=3e-4)
    expected = oracle.log_likelihood(draws, [PLAIN], toy.SITES)
    np.testing.assert_allclose(toy.evaluate(problem, point)[0], expected, rtol=1e-3)


UNEQUAL = (toy.measure([0, 4], TAU_US, noise=0.003), MIXED), toy.FIXED | {"noise": [0.003, 0.03]}


@pytest.mark.parametrize("factor", [1e-4, 0.1, 1.0])
def test_warm_up_takes_all_traces_through_the_same_noise_levels(factor):
    model = toy.problem_of(UNEQUAL[0], couplings="table", **UNEQUAL[1]).model
    own = np.asarray(model.noise({})[0])
    felt = model.in_warmup(factor, 0.5).noise({})[0] / np.sqrt(factor)
    np.testing.assert_allclose(felt, np.maximum(own, own[0] / np.sqrt(factor)), rtol=1e-5)


def test_kept_draws_have_the_stated_noises_and_early_warm_up_has_not():
    traces, settings = UNEQUAL
    fit = recover(traces, toy.SITES, couplings="table", capacity=3, effort=0.1, **settings)
    exact = sum(map(toy.set_log_likelihood, traces, settings["noise"]))

    def distance(values):
        return np.abs(values[..., None] - exact).min(axis=-1)

    assert distance(fit.draws["log_likelihood"]).max() < 0.01
    assert distance(fit.warmup["log_likelihood"][:, 0]).min() > 1


@pytest.mark.parametrize("log10_dof", [3, 5, 7, 9, 12])
def test_very_light_tails_do_not_round_the_misfit_away(log10_dof):
    wide = {"couplings": "table", "dof": {"centre": 30.0, "spread": 4.0}}
    problem, point, draws = scattered(BARS, wide)
    draws["dof"] = np.full((DRAWS, 1), 10.0**log10_dof)
    point = point.with_params(dof=problem.nuisance.coordinates(draws)["dof"])
    draws["dof"] = np.minimum(draws["dof"], GAUSSIAN_DOF)
    expected = oracle.log_likelihood(draws, problem.traces, toy.SITES)
    np.testing.assert_allclose(toy.evaluate(problem, point)[0], expected, rtol=1e-4, atol=5e-3)
