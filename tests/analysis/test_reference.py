from types import SimpleNamespace

import numpy as np
import pytest

from hmcjax.analysis.reference import compare, published_spins
from hmcjax.errors import InputError
from hmcjax.physics.known import ReferenceSpins
from hmcjax.physics.trace import Trace

LARMOR_KHZ = 431.96


def at_frequency(frequency_khz, a_perp_khz):
    """Draws of one spin each, with these precession frequencies."""
    frequency, a_perp = np.broadcast_arrays(np.array(frequency_khz), np.array(a_perp_khz, float))
    return (np.sqrt(frequency**2 - a_perp**2) - LARMOR_KHZ)[:, None], a_perp[:, None]


def test_published_couplings_give_the_published_frequencies():
    spins = published_spins()
    assert (len(spins), len(published_spins(measured_only=False))) == (27, 50)
    frequency = np.hypot(LARMOR_KHZ + spins.a_par_khz, spins.a_perp_khz)
    np.testing.assert_allclose(frequency, spins.frequency_khz, atol=0.1)


def test_the_true_spins_are_all_found_at_the_traces_field():
    spins = published_spins()
    draws = {"a_par_khz": spins.a_par_khz[None], "a_perp_khz": spins.a_perp_khz[None]}
    trace = Trace([1], [1], pulses=256, field_gauss=403.38)
    result = compare(SimpleNamespace(draws=draws, traces=[trace]), spins)
    assert result.count == 27
    assert repr(result).startswith("27 of 27 reference spins found (chance level")
    assert compare(draws, spins, larmor_khz=LARMOR_KHZ + 1).count == result.chance[1] < 14


def test_found_needs_half_of_the_draws_within_both_windows():
    reference = ReferenceSpins(
        [18] * 3, [10] * 3, frequency_khz=[450, 450, 450.05], a_perp_err=[np.nan, 2, 0.1]
    )
    draws = at_frequency([449.71, 450.29, 450.4, 450], [12.9, 10, 10, 13.9])
    result = compare(draws, reference, larmor_khz=LARMOR_KHZ)
    assert result.probability.tolist() == [0.5, 0.75, 0.25]
    assert result.found.tolist() == [True, True, False]


def test_chance_counts_the_shifted_frequencies():
    reference = ReferenceSpins([18], [10], frequency_khz=[450])
    result = compare(at_frequency([452, 449], 10), reference, larmor_khz=LARMOR_KHZ)
    assert (result.count, result.chance) == (0, (0, 1, 0, 1))


def test_frequencies_come_from_couplings_and_isotopes_must_agree():
    reference = ReferenceSpins([20, 20], [30, 30], isotope=["C", "Si"])
    result = compare(([[20.1]], [[31]], [[1]]), reference, larmor_khz=1.07084 * 400)
    assert result.found.tolist() == [False, True]
    assert result.frequency_khz[1] == pytest.approx(np.hypot(20 - 0.84655 * 400, 30))


def test_an_unknown_field_is_asked_for():
    draws = dict(zip(("a_par_khz", "a_perp_khz"), at_frequency([450], 10), strict=True))
    mixed = Trace([1, 2], [1, 1], pulses=8, field_gauss=[40, 403])
    for posterior in (draws, SimpleNamespace(draws=draws, traces=[mixed])):
        with pytest.raises(InputError, match="larmor_khz"):
            compare(posterior, published_spins())


def test_selecting_reference_spins_keeps_their_columns():
    spins = published_spins()
    strong = spins[spins.a_perp_khz > 40]
    assert strong.label == ("C5", "C12")
    assert strong.frequency_khz.tolist() == [447.234, 413.477]


@pytest.mark.parametrize(
    "change", [{"label": ["a"]}, {"a_par_err": [-1, 1]}, {"frequency_khz": [1, 2, 3]}]
)
def test_bad_reference_spins_are_named(change):
    with pytest.raises(InputError, match=next(iter(change))):
        ReferenceSpins([1, 2], [3, 4], **change)
