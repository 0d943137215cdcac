import argparse

import numpy as np
import pytest

from hmcjax.commands.cli import main
from hmcjax.commands.trace_options import add_trace_options, traces_from
from hmcjax.errors import InputError
from hmcjax.physics.simulate import PAPER_TAU_US, Bath, simulate


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "trace.csv"
    path.write_text("tau (ns);signal;error\n500;0,9;0,1\n750;;0,1\n250;0,7;0,2\n")
    return str(path)


def test_points_go_to_stdout_and_the_rest_to_stderr(path, capsys):
    assert main(["inspect", path]) == 0
    out, err = capsys.readouterr()
    assert out == "tau_us,signal,noise\n0.5,0.9,0.1\n0.25,0.7,0.2\n"
    assert err.count("Dropped 1 of 3") == 1 and "in ns" in err


def test_a_sweep_shows_its_pulses(tmp_path, capsys):
    (path := tmp_path / "sweep.csv").write_text("xy8_order,signal\n1,0.9\n2,0.5\n")
    assert main(["inspect", str(path), "--tau", "3"]) == 0
    assert capsys.readouterr().out == "tau_us,signal,pulses\n3.0,0.9,8\n3.0,0.5,16\n"


def test_an_error_prints_no_points(path, capsys):
    assert main(["inspect", path, "--tau-is", "total"]) == 2
    out, err = capsys.readouterr()
    assert out == "" and "--pulses" in err


def test_the_axis_is_checked_and_the_advice_works(path, capsys):
    bath = Bath([5, -12, 20, -30], [15, 20, 25, 18])
    trace = simulate(bath, PAPER_TAU_US, pulses=16, field_gauss=400)
    np.savetxt(path, np.c_[2 * trace.tau_us, trace.signal])
    command = ["inspect", path, "--pulses", "16", "--field", "400"]
    main(command)
    assert "--tau-is full" in capsys.readouterr().err
    main([*command, "--tau-is", "full"])
    err = capsys.readouterr().err
    assert "warning" not in err and "The dips fall where" in err


def test_an_axis_that_cannot_be_checked_gets_a_remark(path, capsys):
    assert main(["inspect", path, "--pulses", "16", "--field", "400"]) == 0
    assert "note: The τ axis of trace.csv could not be checked" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:.*Dropped")
def test_one_setting_for_all_traces_or_one_for_each(path):
    parser = argparse.ArgumentParser()
    add_trace_options(parser)
    args = parser.parse_args(["--pulses", "8,32", "--field", "400", "--transition", "-1,+1"])
    found = [
        (t.pulses[0], t.field_gauss[0], t.transition[0]) for t in traces_from(args, [path] * 2)
    ]
    assert found == [(8, 400, -1), (32, 400, 1)]
    with pytest.raises(InputError, match="2 values for 3"):
        traces_from(args, [path] * 3)
