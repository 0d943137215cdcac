import io

import numpy as np
import pytest

from hmcjax.errors import FitWarning, InputError
from hmcjax.readers.traces import read_trace

pytestmark = pytest.mark.filterwarnings("error")
ROWS = "0.5,0.9\n1.5,0.7\n2.5,0.8\n"


def read(text, **options):
    content = text if isinstance(text, bytes) else text.encode()
    return read_trace(io.BytesIO(content), **{"pulses": 8, "field_gauss": 400, **options})


@pytest.mark.parametrize(
    ("heading", "saved"),
    [
        *(("tau (s)", "2.6e-7"), ("TAU [ns]", "260"), ("Tau (µs)", "0.26"), ("τ / μs", "0.26")),
        *(("tau_us", "0.26"), ("tauns", "260"), ("Time in ms", "0.00026"), ("tau_?s", "0.26")),
        ("tau_InterPiOver2_ns", "260"),
    ],
)
def test_the_unit_comes_from_the_heading(heading, saved):
    assert read(f"signal,{heading}\n0.5,{saved}\n").tau_us.tolist() == [0.26]


@pytest.mark.parametrize(
    "above", ["tau,signal\nns,1", "tau,signal\n[ns],[a.u.]", "# time in ns", "# tau (ns), signal"]
)
def test_the_unit_comes_from_a_row_of_units_or_a_comment(above):
    assert read(f"{above}\n{ROWS}").tau_us[0] == 0.0005


@pytest.mark.parametrize(
    "above",
    [
        *("# Coherence trace", "# Measured tau", "# Source: cryostat", "# Time (s): 600"),
        *("pulses,field\n32,401\n\ntau,signal", "N,32\nB,401", "sep=,", "tau,signal\n---,---"),
    ],
)
def test_titles_and_settings_are_neither_header_nor_data(above):
    trace = read(f"{above}\n{ROWS}")
    assert (trace.tau_us.tolist(), trace.signal.tolist()) == ([0.5, 1.5, 2.5], [0.9, 0.7, 0.8])


def test_one_stray_byte_does_not_spoil_utf_8():
    assert read(b"# Ren\xe9\n" + f"τ (μs),signal\n{ROWS}".encode()).tau_us[0] == 0.5


@pytest.mark.parametrize(("tau_is", "expected"), [("half", 16), ("full", 8), ("total", 1)])
def test_conventions(tau_is, expected):
    assert read("tau_us,signal\n16,0.5\n", tau_is=tau_is).tau_us.tolist() == [expected]


def test_the_range_is_of_half_the_spacing_with_its_ends():
    trace = read(ROWS, tau_is="full", min_tau_us=0.75, max_tau_us=1.25)
    assert trace.signal.tolist() == [0.7, 0.8]


def test_columns_by_heading_or_number():
    trace = read("a,b,c,d\n9,0.1,2,0.5\n", tau_column="C", signal_column=4, noise_column="b")
    assert (trace.tau_us[0], trace.signal[0], trace.noise[0]) == (2, 0.5, 0.1)


@pytest.mark.parametrize(
    ("combine", "formula"),
    [
        ("difference", lambda a, b: a - b),
        ("ratio", lambda a, b: a / b),
        (None, lambda a, b: 2 * (a - b) / (a + b)),
    ],
)
def test_counts_get_the_scatter_of_poisson_draws(combine, formula):
    trace = read("tau,plus,minus\n1,3000,5000\n", counts=True, combine=combine)
    draws = formula(*np.random.default_rng(0).poisson([3000, 5000], (40_000, 2)).T)
    assert trace.signal[0] == pytest.approx(formula(3000, 5000))
    assert trace.noise[0] == pytest.approx(draws.std(), rel=4 / np.sqrt(2 * draws.size))


def test_two_phases_in_either_order_of_columns():
    trace = read("Error2,Error,Signal2,Signal,tau\n0.04,0.03,0.25,1,1\n", combine="difference")
    assert (trace.signal[0], trace.noise[0]) == pytest.approx((0.75, 0.05))


def test_a_measured_plan_needs_no_settings():
    text = "tau_us,pulses,field_gauss,signal\n1,8,40,0.5\n2,16,400,0.6\n"
    trace = read(text, pulses=None, field_gauss=None)
    assert (trace.pulses.tolist(), trace.field_gauss.tolist()) == ([8, 16], [40, 400])
    assert read("tau,B (mT),signal\n1,40,0.5\n", field_gauss=None).field_gauss[0] == 400


def test_missing_values_are_dropped_and_counted():
    with pytest.warns(FitWarning, match=r"Dropped 4 of 7 rows .*line 2, 3, 4, 5"):
        trace = read(f"tau,signal\n1,\n#N/A,0.5\n3,nan\n4,inf\n{ROWS}")
    assert trace.signal.tolist() == [0.9, 0.7, 0.8]
    assert any("Dropped 4" in note for note in trace.notes)


@pytest.mark.parametrize(
    ("text", "named", "options", "tau_us"),
    [
        ("250,0.9\n500,0.7\n", "--tau-unit ns", {"tau_unit": "ns"}, 0.25),
        ("1e-6,0.9\n2e-6,0.7\n", "--tau-unit s", {"tau_unit": "s"}, 1),
        ("1,500\t1,900\n2,500\t1,800\n", "--decimal", {"decimal": ","}, 1.5),
        (f"2tau (us),signal\n{ROWS}", "--tau-is", {"tau_is": "full"}, 0.25),
        (f"evolution time (us),signal\n{ROWS}", "--tau-is", {"tau_is": "total"}, 0.5 / 16),
        ("tau,up,down\n1,0.2,0.8\n", "--signal-column", {"signal_column": "up"}, 1),
        ("0,1.5,0.2\n2,2.5,0.1\n3,9,0.3\n", "--tau-column", {"tau_column": 2}, None),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(text, named, options, tau_us):
    with pytest.raises(InputError, match=named):
        read(text)
    if tau_us is None:
        options, tau_us = {**options, "signal_column": 3}, 1.5
    assert read(text, **options).tau_us[0] == tau_us


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "empty"),
        ("tau,signal\n", {}, "no rows of numbers"),
        *((f"{axis},signal\n{ROWS}", {}, "frequency") for axis in ("f_MHz", "Frequency", "1/tau")),
        (f"tau_cycles,signal\n{ROWS}", {}, "not a known time"),
        (f"tau,signal\n-1,0.5\n{ROWS}", {}, "line 2: τ is negative"),
        (f"tau,signal\nabout 1,0.5\n{ROWS}", {}, "line 2: 'about 1'"),
        (f"tau,signal\n{ROWS}3,0.5,7\n{ROWS}", {}, "line 5.*3 values"),
        (f"tau_us,signal\n{ROWS}tau_ns,signal\n{ROWS}", {}, "line 5"),
        ("tau,contrast,counts\n1,,100\n2,,200\n", {}, "no row has all"),
        ("tau,signal,error\n1,0.5,0.1\n2,0.5,-0.1\n", {}, "not above zero"),
        ("tau,pulses,signal\n1,16,0.5\n", {}, "16, but 8 was passed"),
        (ROWS, {"counts": True}, "not a number of photons"),
        (ROWS, {"pulses": None}, "--pulses"),
        (ROWS, {"pulses": 2.5}, "whole number"),
        (ROWS, {"field_gauss": -3}, "--field"),
        (ROWS, {"min_tau_us": 9}, "no point is left"),
        (ROWS, {"signal_column": "y"}, "no column"),
    ],
)
def test_refusals(text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("name", "points", "first_us", "last_us"),
    [("nv401G-n32.csv", 1007, 0, 10), ("nv403G-n256.csv", 2500, 10, 19.996)],
)
def test_published_traces(data_dir, name, points, first_us, last_us):
    trace = read((data_dir / name).read_bytes())
    assert len(trace) == points
    assert trace.tau_us[[0, -1]] == pytest.approx([first_us, last_us], abs=1e-3)


def test_published_counts_give_their_own_contrast(data_dir):
    content = (data_dir / "nv332G-xy4-counts.csv").read_bytes()
    saved = np.loadtxt(io.BytesIO(content), delimiter=",", skiprows=1)
    trace, counted = read(content), read(content, counts=True)
    np.testing.assert_allclose(np.c_[trace.tau_us * 1e3, trace.signal], saved[:, [0, 3]])
    np.testing.assert_allclose(counted.signal, trace.signal, atol=1e-9)
    np.testing.assert_allclose(counted.noise, 0.007, atol=3e-4)


@pytest.mark.parametrize(
    ("heading", "unit", "tau_us"),
    [
        *(("t", "4ns", 0.004), ("t", "0.5 µs", 0.5), ("cycles", "2.5e-9s", 0.0025)),
        *(("tau_4ns", None, 0.004), ("tau (4 ns cycles)", None, 0.004), ("tau2_ns", None, 0.001)),
    ],
)
def test_a_unit_may_be_a_period(heading, unit, tau_us):
    assert read(f"{heading},signal\n1,0.5\n", tau_unit=unit).tau_us.tolist() == [tau_us]


def test_small_whole_numbers_may_be_clock_cycles_too():
    text = "".join(f"{count},0.5\n" for count in range(4, 44, 4))
    with pytest.warns(FitWarning, match="clock cycles"):
        assert read(text).tau_us[0] == 4
    assert read(text, tau_unit="us").tau_us[0] == 4


@pytest.mark.parametrize("heading", ["total_time_us", "Total evolution time (us)", "2Ntau (us)"])
def test_a_column_of_the_total_time(heading):
    assert read(f"{heading},signal\n16,0.5\n").tau_us.tolist() == [1]


@pytest.mark.parametrize(
    ("heading", "size"),
    [
        *(("pulses", 1), ("N", 1), ("Number of π pulses", 1), ("n_pi", 1), ("CPMG order", 1)),
        *(("XY8-N", 8), ("N_xy8", 8), ("xy16_blocks", 16), ("XY4 repetitions", 4)),
        *(("xy8_cycles", 8), ("order", None), ("n_blocks", None), ("repetitions", None)),
    ],
)
def test_a_count_of_pulses_or_blocks_is_never_tau(heading, size):
    text, options = f"{heading},signal\n2,0.9\n4,0.5\n", {"pulses": None}
    with pytest.raises(InputError, match="sweep over the number of pulses"):
        read(text, **options)
    if size is None:
        with pytest.raises(InputError, match="--pulses-per-block"):
            read(text, tau_us=3, **options)
        options["pulses_per_block"] = size = 8
    assert read(text, tau_us=3, **options).pulses.tolist() == [2 * size, 4 * size]


def test_a_count_of_averages_is_not_one_of_pulses():
    assert read("tau,N,signal\n1.5,100,0.9\n2.5,200,0.5\n").pulses.tolist() == [8, 8]


def test_levels_and_tilt_come_from_their_columns():
    text = "tau_us,level_a,level_b,tilt_deg,signal\n1,1/2,3/2,0,0.5\n2,-1,0,12.5,0.6\n"
    trace = read(text)
    assert (trace.levels.tolist(), trace.tilt_deg.tolist()) == ([[0.5, 1.5], [0, -1]], [0, 12.5])
    for clash in ({"levels": (0, 1)}, {"transition": -1}, {"tilt_deg": 3}):
        with pytest.raises(InputError, match="was passed|disagree"):
            read(text, **clash)
