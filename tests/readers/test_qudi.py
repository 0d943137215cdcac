import io

import numpy as np
import pytest

from hmcjax.errors import FitWarning, InputError
from hmcjax.readers.traces import read_points, read_trace

pytestmark = pytest.mark.filterwarnings("error")
DATA = np.array([[5e-7, 1.0, 0.75, 0.03, 0.04], [6e-7, 0.9, 0.8, 0.03, 0.04]])
XY8 = "{'name': 'xy8_tau', 'tau_start': 5e-07, 'xy8_order': 4}"


def header(method=XY8, alternating=True, axis="Tau (s)"):
    return [
        "[General]",
        f"column_headers='{axis};;Signal ();;Signal ()'",
        "",
        "[Metadata]",
        "approx. measurement time (s)=np.float64(3.0)",
        f"alternating={alternating}",
        f"generation method parameters={method}",
        "",
        "---- END HEADER ----",
    ]


def text(above, data=DATA, separator="\t"):
    rows = [separator.join(f"{value:.15e}" for value in row) for row in data]
    return io.StringIO("\n".join([*above, *rows]))


def commented(**options):
    return [f"# {line}" for line in header(**options)]


@pytest.mark.parametrize("storage", ["text", "csv", "npy"])
def test_current_xy8_files(storage, tmp_path):
    np.save(tmp_path / "xy8.npy", DATA)
    (tmp_path / "xy8_metadata.txt").write_text("\n".join(header()))
    source = {
        "text": text(commented()),
        "csv": text([*commented(), "Tau (s),Signal (),Signal ()"], separator=","),
        "npy": tmp_path / "xy8.npy",
    }[storage]
    trace = read_trace(source, field_gauss=400)
    assert (trace.tau_us.tolist(), trace.pulses.tolist()) == ([0.25, 0.3], [32, 32])
    np.testing.assert_allclose([trace.signal, trace.noise], [[0.25, 0.1], [0.05, 0.05]])


def test_the_third_column_is_a_phase_only_when_alternating():
    two_phases = read_points(text(commented(), DATA[:, :3]))
    one_phase = read_points(text(commented(alternating=False), DATA[:, :3]))
    assert (two_phases.signal[0], two_phases.noise) == (0.25, None)
    assert (one_phase.signal[0], one_phase.noise[0]) == (1, 0.75)


def test_a_hahn_echo_saves_one_arm():
    trace = read_trace(text(commented(method="{'name': 'hahn_echo'}")), field_gauss=400)
    assert (trace.tau_us[0], trace.pulses[0]) == (0.5, 1)


def test_a_frequency_sweep_is_refused():
    with pytest.raises(InputError, match="is a frequency"):
        read_points(text(commented(axis="Frequency (Hz)")))


def test_the_header_is_never_evaluated(tmp_path):
    method = f"{{'xy8_order': 2, 'name': __import__('os').mkdir({str(tmp_path / 'ran')!r})}}"
    assert read_trace(text(commented(method=method)), field_gauss=400).pulses[0] == 16
    assert not (tmp_path / "ran").exists()


def test_old_files_say_what_they_assume():
    above = ["#Controlled variable(s)\tSignal\tSignal2\tError\tError2"]
    with pytest.warns(FitWarning, match="halved"):
        assert read_points(text(above), pulses=16).tau_us[0] == 0.25
    with pytest.warns(FitWarning, match="left as saved"):
        assert read_points(text(above)).tau_us[0] == 0.5
    with pytest.raises(InputError, match="--tau-is"):
        read_points(text(above), pulses=4)
    assert read_points(text(above), pulses=16, tau_is="half").tau_us[0] == 0.5


def test_published_files(data_dir):
    folder = data_dir / "qudi"
    tau, a, b, *bars = np.loadtxt(folder / "xy-16-pulses.dat").T
    points = read_points(folder / "xy-16-pulses.dat", tau_is="full")
    expected = [tau * 5e5, a - b, np.hypot(*bars)]
    np.testing.assert_allclose([points.tau_us, points.signal, points.noise], expected)
    points = read_points(folder / "rabi-three-columns.dat", tau_is="half")
    saved = np.loadtxt(folder / "rabi-three-columns.dat")
    np.testing.assert_allclose(np.c_[points.tau_us / 1e6, points.signal, points.noise], saved)
    with pytest.raises(InputError, match="is a frequency"):
        read_points(folder / "odmr-frequency-axis.dat")
