"""Made-up files in the shapes that labs save, each read through the command line's options."""

import argparse
import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from hmcjax.commands.cli import main
from hmcjax.commands.trace_options import add_trace_options, defects_from, traces_from
from hmcjax.errors import FitWarning, InputError
from hmcjax.physics.axis_check import check_axis
from hmcjax.physics.coherence import coherence
from hmcjax.readers.sites import read_sites

pytestmark = pytest.mark.filterwarnings("error")
CASES = Path(__file__).parent / "cases"
UPPER = "upper-transition_pulsed_measurement.dat"
STALE = "stale-header_pulsed_measurement.dat"


def parsed(options):
    parser = argparse.ArgumentParser()
    add_trace_options(parser)
    return parser.parse_args(options.split())


def read(name, options=""):
    return traces_from(parsed(options), [CASES / name])[0]


def test_clock_cycles():
    with pytest.raises(InputError, match="clock cycles"):
        read("clock-cycles.npz", "--pulses 32 --field 403")
    trace = read("clock-cycles.npz", "--pulses 32 --field 403 --tau-unit 4ns --tau-is full")
    with np.load(CASES / "clock-cycles.npz") as file:
        saved = dict(file)
    np.testing.assert_allclose(trace.tau_us, saved["t_vec"] * 0.002)
    np.testing.assert_allclose(trace.signal, saved["bright"] - saved["dark"])
    assert check_axis(trace) is None


def test_a_sweep_over_blocks():
    with pytest.raises(InputError, match=r"(?s)'xy8_order' counts pulses.*--tau US"):
        read("order-sweep.csv", "--field 403")
    with pytest.raises(InputError, match="cannot be τ"):
        read("order-sweep.csv", "--field 403 --tau-column xy8_order")
    trace = read("order-sweep.csv", "--field 403 --tau 2.958")
    assert (trace.pulses.tolist(), set(trace.tau_us)) == (list(range(8, 161, 8)), {2.958})
    misfit = np.std(trace.signal - (1 + coherence(trace, -20.6, 41.5)) / 2)
    assert misfit < 0.15 * np.std(trace.signal)


def test_three_defects():
    saved, options = (
        json.loads((CASES / "three-defects.json").read_text()),
        "--pulses 16 --field 403",
    )
    traces = defects_from(CASES / "three-defects.json", parsed(options))
    assert list(traces) == saved["names"]
    assert [trace.signal.tolist() for trace in traces.values()] == saved["counts"]
    assert [trace.noise.tolist() for trace in traces.values()] == saved["counts_err"]
    assert read("three-defects.json", f"{options} --defect nv2").signal[0] == saved["counts"][2][0]


def test_fit_asks_for_the_defect(capsys, tmp_path):
    options = ["--pulses", "16", "--field", "403", "--out", str(tmp_path / "run"), "--no-cache"]
    assert main(["fit", str(CASES / "three-defects.json"), *options]) == 2
    assert capsys.readouterr().err.endswith(f"{shlex.join(options)} --defect nv0\n")


def test_published_echoes(data_dir):
    path, args = data_dir / "nv50G-echoes.csv", parsed("--pulses 1 --field 49.68")
    traces = defects_from(path, args)
    saved = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(1, 2, 3, 4))
    found = [np.c_[t.tilt_deg, 2 * t.tau_us, t.signal, t.noise] for t in traces.values()]
    assert len(traces) == 48
    np.testing.assert_allclose(np.concatenate(found), saved)
    with pytest.raises(InputError, match="48 defects.*--defect"):
        traces_from(args, [path])


def test_a_saved_bath_array():
    saved, sites = np.load(CASES / "bath-array.npy"), read_sites(CASES / "bath-array.npy")
    np.testing.assert_array_equal(sites.tensor_khz, saved["A"])
    np.testing.assert_array_equal(sites.position_ang, saved["xyz"])
    np.testing.assert_allclose(sites.a_perp_khz, [80, 25, np.hypot(20, 20)])
    assert sites.a_par_khz.tolist() == [92, -29, 6]


def test_the_drive_gives_the_transition_and_checks_the_field():
    assert set(read(UPPER, "--field 401").transition) == {1}
    with pytest.raises(InputError, match="--field 401.0$"):
        read(UPPER)
    with pytest.warns(FitWarning, match="does not fit 380 G.*about 401 G"):
        assert set(read(UPPER, "--field 380").transition) == {1}
    with pytest.warns(FitWarning, match="sign of every A∥"):
        assert set(read(UPPER, "--field 401 --transition -1").transition) == {-1}


def test_a_stale_header_is_not_trusted():
    with pytest.raises(InputError, match=r"(?s)300 points from 0.5 µs.*disagree.*--pulses N$"):
        read(STALE, "--field 401")
    with pytest.warns(FitWarning) as caught:
        trace = read(STALE, "--field 401 --pulses 32")
    assert "disagree" in str(caught[0].message)
    assert (set(trace.pulses), trace.tau_us[0]) == ({32}, 0.5)


def test_one_message_asks_for_everything_and_its_command_runs(tmp_path, capsys):
    path = tmp_path / "two centres.csv"
    rows = [f"{name},{250 * at},0.{at},0.9" for name in "ab" for at in range(1, 5)]
    path.write_text("\n".join(["defect,spacing,first,second", *rows]))
    assert main(["inspect", str(path)]) == 2
    command = capsys.readouterr().err.splitlines()[-1]
    for blank, value in {"UNIT": "4ns", "CONVENTION": "full", "COLUMN": "first"}.items():
        command = re.sub(rf" {blank}\b", f" {value}", command)
    assert main(shlex.split(command)[1:]) == 0
    assert capsys.readouterr().out.splitlines()[1] == "0.5,0.1"


def test_several_files_are_asked_about_together():
    paths = [CASES / "clock-cycles.npz", CASES / "order-sweep.csv"]
    with pytest.raises(InputError, match="--tau-unit UNIT, --pulses N, --field GAUSS --tau ,US$"):
        traces_from(parsed(""), paths)
    args = parsed("--tau-unit 2ns, --pulses 32, --field 403 --tau ,2.958")
    assert [trace.tau_us[0] for trace in traces_from(args, paths)] == [0.048, 2.958]


@pytest.mark.parametrize(
    ("options", "levels"),
    [
        ("--levels=-0.5,0.5", [-0.5, 0.5]),
        ("--levels -1/2,1/2", [-0.5, 0.5]),
        ("--levels 1.5,0.5", [0.5, 1.5]),
        ("--transition +1 --tilt-deg 12", [0, 1]),
    ],
)
def test_levels_and_tilt(options, levels):
    trace = read("order-sweep.csv", f"--field 403 --tau 3 {options}")
    assert (trace.levels[0].tolist(), trace.tilt_deg[0]) == (levels, 12 * ("tilt" in options))
