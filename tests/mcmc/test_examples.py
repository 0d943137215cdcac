import runpy
from pathlib import Path

import numpy as np

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(name):
    return runpy.run_path(str(EXAMPLES / name), run_name="__main__")


def test_peaks_finds_the_three_lines_and_the_noise():
    example = run("peaks.py")
    result = example["result"]
    assert result.k_probabilities().idxmax() == 3
    peaks = result.given(k=3)
    truth = dict(zip(("centre", "height", "width"), np.transpose(example["lines"]), strict=True))
    for name, value in (truth | {"baseline": 0.2, "noise": 0.05}).items():
        assert (abs(peaks[name].mean(0) - value) < 3.5 * peaks[name].std(0)).all(), name
    assert peaks["centre"].std(0).max() < 0.05


def test_hamiltonians_agree_with_quadrature():
    example = run("hamiltonians.py")
    time, middles = example["time_us"], (np.arange(100) + 0.5) / 100
    # The likelihood is negligible outside this window of drives, which is 1/6 of their prior.
    drives, evidences = 0.85 + 0.3 * middles, []
    for detunings, couplings in [
        (0, 0),
        (middles, 0),
        (0, middles[2::5]),
        (middles, middles[2::5]),
    ]:
        drive, detuning, coupling = (
            axis[..., None] for axis in np.meshgrid(drives, detunings, 0.3 * couplings)
        )
        rabi = np.hypot(drive, [detuning + coupling, detuning - coupling])
        predicted = np.mean((drive / rabi * np.sin(np.pi * rabi * time)) ** 2, axis=0)
        misfit = ((predicted - example["measured"]) / 0.05) ** 2
        evidences.append(np.exp(-0.5 * misfit.sum(-1)).mean())
    table = example["result"].model_probabilities()
    assert table["probability"].idxmax() == "detuned"
    assert (abs(table["probability"] - evidences / np.sum(evidences)) < 3 * table["error"]).all()
