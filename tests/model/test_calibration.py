"""A small run of benchmarks/calibration.py."""

import numpy as np
from scipy import stats

from benchmarks import calibration

EFFORT = 100 / 750


def test_the_table_sampler_is_calibrated():
    verdict = calibration.verdict(calibration.calibrate("table", range(24), EFFORT))
    assert all(verdict.values()), verdict


def test_a_misstated_prior_is_caught():
    records = calibration.calibrate("table", range(6), EFFORT, calibration.MISSTATED)
    assert not calibration.verdict(records)["ranks are uniform"]


def test_ties_leave_ranks_uniform():
    rng = np.random.default_rng(0)
    ranks = [calibration.uniform_rank(rng, k[0], k[1:]) for k in rng.integers(3, size=(2000, 20))]
    assert stats.kstest(ranks, "uniform").pvalue > 1e-3


def test_overconfident_probabilities_are_caught():
    rng = np.random.default_rng(0)
    stated = rng.random((200, 10))

    def holds(real):
        pairs = np.stack([stated, rng.random(stated.shape) < real], axis=-1)
        records = [dict.fromkeys(calibration.EVENTS, own) for own in pairs]
        records = [record | {"ranks": {"k": rng.random()}} for record in records]
        return calibration.verdict(records)["probabilities hold"]

    assert holds(stated) and not holds(0.8 * stated)
