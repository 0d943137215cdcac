import math

import jax
import numpy as np
import pytest

from hmcjax.physics.axis_check import check_axis, judge_axis
from hmcjax.physics.lattices import diamond
from hmcjax.physics.simulate import PAPER_TAU_US, random_bath, simulate
from hmcjax.physics.trace import Trace
from hmcjax.readers.traces import read_defects, read_trace

MISTAKES = [
    (2, 1, "divided by 2."),
    (0.5, 1, "multiplied by 2."),
    (1e3, 1, "divided by 1,000"),
    (1e-3, 1, "multiplied by 1,000"),
    (2 * math.pi, 1, "divided by 2π"),
    (1, 2 * math.pi, "divided by 2π"),
    (1, 1 / (2 * math.pi), "multiplied by 2π"),
    (1, 0.1, "mT"),
    (1, 1e-4, "tesla"),
]


@pytest.fixture(scope="module")
def made_up():
    sites = diamond(radius_ang=18)

    def made_up(seed, tau_us=PAPER_TAU_US, **options):
        options = {"pulses": 16, "field_gauss": 400, "noise": 0.02, **options}
        return simulate(random_bath(sites, seed=seed), tau_us, seed=seed, **options)

    return made_up


def mistaken(trace, on_tau, on_field=1):
    field = trace.field_gauss * on_field
    settings = trace.settings() | {"tau_us": trace.tau_us * on_tau, "field_gauss": field}
    return Trace(signal=trace.signal, **settings)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"tau_us": PAPER_TAU_US[::7]},
        {"noise": 0.2},
        {"field_gauss": 40, "tau_us": PAPER_TAU_US * 5},
        {"pulses": np.tile([8, 32], 125), "field_gauss": np.repeat([100, 500], 125)},
        {"pulses": 1, "tau_us": PAPER_TAU_US * 4},
        {"amplitude": 0},
        {"amplitude": 0, "noise": 0},
        {"tau_us": [1.0]},
    ],
)
def test_right_axes_pass(made_up, options):
    assert [check_axis(made_up(seed, **options)) for seed in range(4)] == [None] * 4


@pytest.mark.parametrize(("on_tau", "on_field", "words"), [*MISTAKES, (32, 1, "--tau-is total")])
def test_the_factor_is_named_for_either_sign_of_signal(made_up, on_tau, on_field, words):
    for seed, amplitude in enumerate([0.5, -200]):
        assert words in check_axis(mistaken(made_up(seed, amplitude=amplitude), on_tau, on_field))


@pytest.mark.parametrize(
    "options",
    [
        {"tau_us": PAPER_TAU_US[::6]},
        {"field_gauss": 40, "tau_us": PAPER_TAU_US * 5},
        {"pulses": 1, "field_gauss": 50, "tau_us": PAPER_TAU_US[::2] * 6},
        {"pulses": 1, "field_gauss": 50, "tau_us": PAPER_TAU_US[::2] * 6, "tilt_deg": 40},
        {"levels": (0.5, 1.5)},
        {"levels": (-0.5, 0.5)},
    ],
)
def test_echoes_sparse_and_low_field_traces_and_other_levels(made_up, options):
    trace = made_up(0, **options)
    assert judge_axis(trace) == (None, None)
    assert "--tau-is full" in judge_axis(mistaken(trace, 2)).warning


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"amplitude": 0}, "too faint"),
        ({"amplitude": 0, "noise": 0}, "constant"),
        ({"tau_us": np.full(20, 3.0), "pulses": np.arange(8, 161, 8)}, "fewer than"),
        ({"tau_us": np.add.outer(np.arange(1, 9), np.arange(4) * 0.004).ravel()}, "clusters"),
    ],
)
def test_it_says_when_it_could_not_check(made_up, options, cause):
    warning, remark = judge_axis(made_up(0, **options))
    assert warning is None and "could not be checked" in remark and cause in remark


def test_published_echoes_with_the_total_time_for_tau(data_dir):
    traces = read_defects(data_dir / "nv50G-echoes.csv", pulses=1, field_gauss=49.68)
    traces = list(traces.values())[:12]
    assert [check_axis(trace) for trace in traces] == [None] * 12
    wrong = [judge_axis(mistaken(trace, 2)) for trace in traces]
    assert all(warning or remark for warning, remark in wrong)
    assert sum("divided by 2." in (warning or "") for warning, _ in wrong) >= 4


def test_the_dips_expected_are_those_of_the_nuclei_given(made_up):
    doubled = mistaken(made_up(0), 2)
    assert check_axis(doubled) is not None
    assert check_axis(doubled, [1.07084 / 2]) is None


def test_nothing_goes_to_jax(made_up):
    trace = made_up(0, tau_us=PAPER_TAU_US[:247])
    with jax.transfer_guard("disallow_explicit"):
        assert check_axis(mistaken(trace, 2))


@pytest.mark.parametrize(
    ("name", "pulses", "field"),
    [("nv401G-n32", 32, 401), ("nv403G-n256", 256, 403.38), ("nv332G-xy4-counts", 4, 332)],
)
def test_published_traces(data_dir, name, pulses, field):
    trace = read_trace(data_dir / f"{name}.csv", pulses=pulses, field_gauss=field)
    assert check_axis(trace) is None
    for on_tau, on_field, words in MISTAKES:
        assert words in check_axis(mistaken(trace, on_tau, on_field))
