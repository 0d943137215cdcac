import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hmcjax.analysis.metrics import (
    Score,
    baseline_probability,
    detection_rates,
    plausible_sites,
    score,
    spins_above_baseline,
)
from hmcjax.errors import InputError
from hmcjax.physics.simulate import Bath
from hmcjax.physics.sites import Sites

WEAK, MIDDLE, STRONG, FALSE = (6, 6), (30, 20), (120, 50), (-30, 25)
# Ten groups of three equivalent sites.
SITES = Sites.from_couplings(np.repeat(10.0 * np.arange(1, 11), 3), np.full(30, 8))


def draws(*configurations, slots=5):
    spins = np.full((len(configurations), slots, 2), np.nan)
    for row, configuration in zip(spins, configurations, strict=True):
        row[slots - len(configuration) :] = np.reshape(configuration, (-1, 2))
    return spins[..., 0], spins[..., 1]


def bath(*spins):
    return Bath(*np.reshape(spins, (-1, 2)).T)


def test_the_papers_six_baselines():
    cases = [(3, 1), (6, 1), (9, 1), (12, 1), (6, 2), (12, 2)]
    figures = [round(baseline_probability(*case, drawn=50, sites=3518), 4) for case in cases]
    assert figures == [0.0420, 0.0824, 0.1210, 0.1581, 0.0029, 0.0119]


def test_a_double_spin_needs_two_drawn_spins():
    posterior = draws([MIDDLE, MIDDLE], [MIDDLE, WEAK], [MIDDLE], [])
    assert detection_rates(posterior, bath(MIDDLE, MIDDLE, WEAK)).tolist() == [0.75, 0.25, 0.25]


def test_tolerance_applies_to_each_coupling():
    posterior, truth = draws([(30.09, 20.09)], [(30.11, 20)], [(30, 23)], [(32, 20)]), bath(MIDDLE)
    assert detection_rates(posterior, truth).tolist() == [0.25]
    assert detection_rates(posterior, truth, (1, 5)).tolist() == [0.75]


@settings(max_examples=50)
@given(*[st.lists(st.integers(10, 15), min_size=1, max_size=4)] * 2)
def test_overlapping_windows_match_as_many_spins_as_any_pairing(true, drawn):
    padded = drawn + [np.inf] * (len(true) - len(drawn))
    best = max(
        np.sum(np.abs(np.subtract(true, pairing)) <= 1)
        for pairing in itertools.permutations(padded, len(true))
    )
    posterior = np.array([drawn]), np.ones((1, len(drawn)))
    assert detection_rates(posterior, Bath(true, np.ones(len(true))), 1.2).sum() == best


def test_isotopes_are_matched_by_kind_and_not_by_number():
    sites = Sites.from_couplings([30, 30], [20, 20], isotope=["C", "Si"])
    a_par, a_perp = draws(*[[MIDDLE]] * 4, slots=2)
    isotope = np.array([[-1, 1], [-1, 1], [-1, 1], [-1, 0]])
    chains = {"a_par_khz": a_par, "a_perp_khz": a_perp, "isotope": isotope}
    posterior = SimpleNamespace(
        draws={k: v.reshape(2, 2, 2) for k, v in chains.items()}, sites=sites
    )
    assert detection_rates(posterior, Bath([30], [20], "Si")).tolist() == [0.75]
    assert detection_rates(posterior, Bath([30], [20], "C")).tolist() == [0.25]


def test_every_metric_on_a_case_worked_by_hand():
    posterior = draws(
        [STRONG, MIDDLE, FALSE], [FALSE, STRONG, MIDDLE], [STRONG, MIDDLE, WEAK], [STRONG]
    )
    result = score(posterior, bath(WEAK, MIDDLE, STRONG), edges_khz=(0, 25, 100, np.inf))
    assert result.spins.tolist() == [1, 1, 1]
    assert result.detection_rate.tolist() == [0.25, 0.75, 1]
    assert result.k_discrepancy.tolist() == [1, 1, 0]
    np.testing.assert_array_equal(result.false_absence_rate, [np.nan, 0.375, 0])
    np.testing.assert_array_equal(result.precision, [np.nan, 0.5, 1])
    assert result.recall.tolist() == [0, 1, 1]
    assert result.overall["k_discrepancy"] == 0
    assert repr(result).splitlines()[-1].split() == [
        "all",
        "3",
        "0.67",
        "–",
        "0.00",
        "0.25",
        "0.67",
        "0.67",
    ]


def test_without_repeats_the_modal_draw_is_the_most_typical():
    posterior = draws([(50, 1), (60, 1)], [STRONG, MIDDLE], [STRONG, WEAK], [MIDDLE, FALSE])
    assert score(posterior, bath(STRONG, MIDDLE)).overall["precision"] == 1


def test_empty_draws_and_empty_baths():
    missed, invented = score(draws([], []), bath(WEAK)), score(draws([WEAK]), bath())
    assert (missed.overall["recall"], missed.overall["k_discrepancy"]) == (0, 1)
    assert np.isnan(missed.overall["precision"])
    assert invented.overall["precision"] == 0


def test_pooling_weighs_spins_or_baths():
    scores = [score(draws([WEAK]), bath(WEAK)), score(draws([]), bath(WEAK, WEAK, STRONG))]
    assert Score.pool(scores).overall["detection_rate"] == 0.25
    assert Score.pool(scores, per_bath=True).overall["detection_rate"] == 0.5
    assert Score.pool(scores).overall["k_discrepancy"] == 1.5
    with pytest.raises(InputError, match="same edges_khz"):
        Score.pool([scores[0], score(draws([]), bath(WEAK), edges_khz=(0, 9))])


def test_random_draws_score_their_baseline():
    chosen = np.random.default_rng(0).random((3000, 30)).argsort(axis=1)[:, :8]
    posterior = SITES.a_par_khz[chosen], SITES.a_perp_khz[chosen]
    result = score(posterior, bath((20, 8), (20, 8)), sites=SITES).overall
    limit = 4 * 0.5 / np.sqrt(3000)
    assert abs(result["detection_rate"] - result["baseline"]) < limit
    without_multiplicity = baseline_probability(3, drawn=8, sites=30)
    assert abs(result["detection_rate"] - without_multiplicity) > limit


def test_spins_and_sites_above_baseline():
    # One spin on 30 sites hits a group of three in a tenth of the draws.
    posterior = draws(*[[(20.4, 9)]] * 16, *[[(50, 8)]] * 3, [(70, 8)])
    known = bath((19, 7), (70, 8), (90, 8), (20, 8))
    assert spins_above_baseline(posterior, known, SITES).tolist() == [True, False, False, False]
    assert SITES.a_par_khz[plausible_sites(posterior, SITES)].tolist() == [20] * 3 + [50] * 3
    assert plausible_sites(posterior, SITES, drawn=2).sum() == 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"posterior": (np.ones((2, 3)), np.ones((2, 4)))}, "one shape"),
        ({"posterior": (np.ones((0, 3)), np.ones((0, 3)))}, "at least one draw"),
        ({"posterior": "run"}, "Give a posterior"),
        ({"bath": Bath([1, 2], [3, 4], ["C", "Si"])}, "isotope array"),
        ({"tolerance_khz": 0}, "tolerance_khz"),
        ({"edges_khz": (10, 5)}, "rising"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        score(**{"posterior": draws([WEAK]), "bath": bath(WEAK)} | change)
