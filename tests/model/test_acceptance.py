"""Both ways of judging a step's changes reach the decisions of a plain loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hmcjax.model.moves.acceptance import (
    ACCEPTED,
    BROKEN,
    REJECTED,
    Offers,
    Standing,
    in_turn,
    together,
)

CASES, LANES, POINTS, CAPACITY = 300, 12, 5, 3
LOG_COUNT = np.array([-np.inf, 0.0, -0.7, 0.4, -1.1, -np.inf])


def fit(total):
    return -20 * ((total - 0.8) ** 2).sum()


@pytest.fixture(scope="module")
def cases():
    """So few points that every change feels the others, and a count that meets both bounds."""
    rng = np.random.default_rng(0)
    ratios = rng.lognormal(0, 0.15, (CASES, LANES, POINTS))
    ratios[rng.random((CASES, LANES)) < 0.03] = np.nan
    margins = np.where(
        rng.random((CASES, LANES)) < 0.1, -np.inf, rng.exponential(1, (CASES, LANES))
    )
    start = np.ones((CASES, POINTS)), rng.integers(0, CAPACITY + 1, CASES), rng.random(CASES)
    return Standing(*start), Offers(ratios, rng.integers(-1, 2, (CASES, LANES)), margins)


def plain(start, offers, paired, remembers=True):
    (total, count, beta), fates = start, np.full(LANES, REJECTED)
    for lane in range(LANES // 2 if paired else LANES):
        ratio = offers.ratios[lane] * (offers.ratios[lane + LANES // 2] if paired else 1)
        grown = count + offers.growth[lane]
        margin = offers.margins[lane] + LOG_COUNT[grown + 1] - LOG_COUNT[count + 1]
        if np.isnan(ratio).any():
            fates[lane] = BROKEN if margin > -np.inf else REJECTED
        elif margin + beta * (fit(total * ratio) - fit(total)) > 0:
            fates[lane] = ACCEPTED
            total, count = (total * ratio, grown) if remembers else (total, count)
    return total, fates


def by_plain_loop(cases, **options):
    each = (jax.tree.map(lambda leaf, n=n: leaf[n], cases) for n in range(CASES))
    return map(np.array, zip(*(plain(*case, **options) for case in each), strict=True))


@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize("judge", [in_turn, together])
def test_each_change_is_judged_with_the_earlier_ones_in_place(cases, judge, paired):
    def one(start, offers):
        return judge(fit, start, offers, jnp.asarray(LOG_COUNT), jnp.asarray(paired))

    totals, fates = jax.jit(jax.vmap(one))(*cases)
    right_totals, right_fates = by_plain_loop(cases, paired=paired)
    assert set(right_fates.flat) == {REJECTED, ACCEPTED, BROKEN}
    np.testing.assert_array_equal(fates, right_fates)
    np.testing.assert_allclose(totals, right_totals, rtol=1e-5)
    # The control judges each change as if it came first.
    _, alone = by_plain_loop(cases, paired=paired, remembers=False)
    assert (alone != fates).any(axis=1).mean() > 0.25
