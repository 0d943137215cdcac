import runpy
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

from hmcjax import FitWarning, mcmc

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(name):
    return runpy.run_path(str(EXAMPLES / name), run_name="__main__")


@pytest.fixture
def shortened(monkeypatch, tmp_path):
    """Runs an example on simulated data, in one short chain."""
    sample = mcmc.sample
    monkeypatch.delenv("HMCJAX_DATA", raising=False)
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")

    def short(name, draws):
        length = {"ensembles": 1, "warmup": 150, "draws": draws, "thin": 2}
        monkeypatch.setattr(mcmc, "sample", lambda model, **given: sample(model, **given | length))
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            return run(name)

    yield short
    plt.close("all")


def test_change_points_finds_the_fall_in_the_rate(shortened):
    result = shortened("change_points.py", 200)["result"]
    edges, rates = result.predict()
    for day, rate in ((5_000, 125 / 14_500), (30_000, 66 / 26_407)):
        found = rates[np.arange(len(rates)), (edges < day).sum(1) - 1]
        assert abs(found.mean() - rate) < 3 * found.std() < 0.8 * rate
    assert abs(np.median(result.given(k=1)["at"]) - 14_500) < 1_000
    assert Path("change_points.png").exists()


def test_mixture_finds_the_three_clusters(shortened):
    result = shortened("mixture.py", 100)["result"]
    assert result.k_probabilities()[:3].sum() == 0 and result.k_probabilities().idxmax() <= 4
    np.testing.assert_allclose(np.median(result.given(k=3)["mean"], 0), [10, 21, 33], atol=1)
    assert Path("mixture.png").exists()


def test_surrogate_finds_the_pendulum_in_few_calls(shortened):
    example = shortened("surrogate.py", 300)
    result = example["result"]
    for name, value in example["truth"].items():
        assert abs(result.draws[name].mean() - value) < 3.5 * result.draws[name].std() < 0.3 * value
    assert result.true_calls < 5 * result.diagnostics()["ess"].min()
    assert Path("surrogate.png").exists()


def test_peaks_finds_the_three_lines_and_the_noise(shortened):
    example = shortened("peaks.py", 600)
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
