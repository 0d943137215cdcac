from itertools import combinations

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from analysis.made_up import TAU_US, TRUE, cloud, crowded, healthy, posterior, relaxed
from matplotlib.text import Text

from hmcjax import plots
from hmcjax.errors import InputError
from hmcjax.physics.simulate import Bath, simulate


@pytest.fixture(autouse=True)
def no_windows():
    matplotlib.use("agg")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def result():
    return relaxed()


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_xydata()


def test_fit_shows_the_data_the_mean_and_their_difference(result):
    top, bottom = plots.fit(result, tau_range_us=(2, 5))
    data = result.traces[0][(TAU_US >= 2) & (TAU_US <= 5)]
    np.testing.assert_array_equal(line(top, "data")[:, 1], data.signal)
    mean = result.predict(data.tau_us)
    np.testing.assert_allclose(line(top, "posterior mean")[:, 1], mean)
    np.testing.assert_allclose(bottom.lines[-1].get_ydata(), data.signal - mean)


def test_couplings_draws_on_given_axes_with_a_reference(result):
    ax = plt.subplots()[1]
    assert plots.couplings(result, Bath([10], [30]), ax=ax) is ax
    assert line(ax, "reference").tolist() == [[10, 30]]
    found = np.sort(line(ax, "probability ≥ 0.9"), axis=0)
    np.testing.assert_allclose(found, np.sort(TRUE, axis=0), atol=0.05)


def test_the_counting_plots_show_the_probabilities(result):
    shares, edges, _ = plots.k(result).patches[0].get_data()
    assert shares @ (edges[:-1] + 0.5) == pytest.approx(result.draws["k"].mean())
    discs = plots.k_by_band(result, [25, 60, np.inf]).collections
    assert [disc.get_offsets().tolist() for disc in discs] == [[[0, 2]], [[1, 1]]]


def test_the_other_plots_show_their_numbers(result):
    errors = line(plots.errors(result), "ensemble 2")
    np.testing.assert_array_equal(errors[50:, 1], result.draws["rms_residual"][1, :, 0])
    assert errors[-1, 0] == result.statistics.sweeps
    steps = plots.ladder(result).collections[0].get_segments()
    assert [step[0, 1] for step in steps] == [0.5, 0.6, 0.4]
    assert plots.decay(result).lines[0].get_ydata()[-1] == pytest.approx(np.exp(-8 / 30), rel=0.01)
    places = np.transpose(plots.positions(result).lines[0].get_data_3d())
    np.testing.assert_allclose(places, result.sites.position_ang[:1])
    assert len(line(plots.detectability(result), "found")) == 3


@pytest.mark.parametrize(
    ("plot", "words"),
    [
        (lambda result: plots.fit(result, 2), "trace is 2"),
        (lambda result: plots.fit(result, tau_range_us=(50, 60)), "runs from"),
        (lambda result: plots.fit(result, ax=plt.gca()), "pair of axes"),
        (lambda result: plots.positions(result, ax=plt.gca()), "3-D"),
        (lambda result: plots.positions(result, [1, 99]), "Spin 99"),
        (lambda result: plots.couplings(result, "spins.csv"), "list of spins"),
        (lambda result: plots.k_by_band(result, [10, 5]), "rising"),
    ],
)
def test_plots_refuse_bad_requests(result, plot, words):
    with pytest.raises(InputError, match=words):
        plot(result)


def test_a_fit_with_no_spin_has_no_positions():
    empty = posterior([cloud(np.random.default_rng(0), 2, probability=0, shape=(1, 1))])
    assert plots.positions(empty).get_title() == "No spin has a candidate site"


def test_a_sweep_over_pulses_is_plotted_against_pulses():
    sweep = simulate(Bath(*TRUE.T), np.full(3, 2.1), pulses=[24, 8, 16], field_gauss=311)
    top, bottom = plots.fit(healthy(traces=(sweep,)))
    assert bottom.get_xlabel() == "number of pulses"
    np.testing.assert_array_equal(line(top, "data").T, [[8, 16, 24], sweep.signal[[1, 2, 0]]])


@pytest.mark.parametrize("count", [5, 60])
def test_every_spin_has_a_number_and_none_overlap(count):
    ax = plots.couplings(crowded(count))
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.texts if text.get_visible()] == [
        str(spin) for spin in range(1, count + 1)
    ]
    for texts in (ax.texts, [t for t in ax.get_xticklabels() if t.get_visible()]):
        boxes = [Text.get_window_extent(text) for text in texts]
        assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
