"""The probabilities of candidate models, against closed forms."""

import numpy as np
import pytest
from exactness import Tampered, assert_biased, assert_exact, mean_misfit, state_misfit
from mcmc.toy import BETAS, Toy, as_given
from scipy import stats

from hmcjax import mcmc
from hmcjax.errors import InputError
from hmcjax.mcmc.family import SwitchModel
from hmcjax.mcmc.run import Length, Run

WEIGHTS = {"toy": 1.0, "plain": 2.0, "wide": 1.5}


def near_two(point, inputs):
    return sum(-0.5 * (value - 2) ** 2 for value in point.params.values())


def gaussian(**widths):
    params = {name: mcmc.Normal(0, width) for name, width in widths.items()}
    return mcmc.Model(near_two, 0.0, as_given, params=params)


def gaussian_evidence(*widths, beta=1.0):
    spread = 1 + beta * np.square(widths)
    return np.prod(np.exp(-2 * beta / spread) / np.sqrt(spread))


@pytest.fixture(scope="module")
def result():
    models = {"toy": Toy().model(), "plain": gaussian(shift=1, tilt=2), "wide": gaussian(tilt=5)}
    family = mcmc.Family(models, WEIGHTS)
    schedule = mcmc.Schedule(mcmc.default_schedule(family).blocks, mcmc.AdaptiveLadder(5))
    return mcmc.sample(family, schedule, warmup=100, draws=2000, thin=2)


def test_probabilities_and_evidence_are_within_their_errors(result):
    evidences = Toy().enumerated(1.0)[2].sum(), gaussian_evidence(1, 2), gaussian_evidence(5)
    joint = np.array(list(WEIGHTS.values())) / sum(WEIGHTS.values()) * evidences
    table = result.model_probabilities()
    assert list(table.index) == list(WEIGHTS)
    assert (abs(table["probability"] - joint / joint.sum()) < 3 * table["error"]).all()
    value, error = result.evidence()
    assert abs(value - np.log(joint.sum())) < 3 * error
    assert max(error, *table["error"]) < 0.02


def test_each_member_has_its_own_posterior_under_its_own_names(result):
    assert {"shift", "plain.tilt", "wide.tilt"} < set(result.draws)
    assert np.array_equal(np.isnan(result.draws["shift"]), result.draws["model"] == 2)
    wide = result.given(model="wide")
    assert set(wide) == {"tilt", "log_likelihood"}
    exact = stats.norm(2 * 25 / 26, (25 / 26) ** 0.5)
    assert stats.kstest(wide["tilt"][::5], exact.cdf).pvalue > 1e-3
    counts, _, masses = Toy().enumerated(1.0)
    labels = np.where(result.draws["model"] == 0, result.draws["k"], 4)
    others = WEIGHTS["plain"] * gaussian_evidence(1, 2) + WEIGHTS["wide"] * gaussian_evidence(5)
    joint = np.append(np.bincount(counts, masses), others)
    assert_exact(state_misfit(labels[..., None], [joint / joint.sum()]))
    seen = np.bincount(labels.ravel())[:4]
    np.testing.assert_allclose(result.k_probabilities("toy"), seen / seen.sum())


def test_items_are_packed_masked_and_sorted_together(result):
    draws = result.draws
    filled = np.arange(3) < draws["k"][..., None]
    assert np.array_equal(np.isfinite(draws["size"]), filled)
    assert np.array_equal(draws["site"] >= 0, filled)
    by_site, by_size = (result.given(2, model="toy", sort_by=key) for key in (None, "size"))
    assert by_site["size"].shape == ((draws["k"] == 2).sum(), 2)
    assert (np.diff(by_site["site"]) > 0).all() and (np.diff(by_size["size"]) >= 0).all()
    np.testing.assert_allclose(*((d["site"] * d["size"]).sum(1) for d in (by_site, by_size)))
    assert result.given(0, model="toy")["size"].shape[1] == 0
    with pytest.raises(InputError, match="No draw has k=4"):
        result.given(4)
    assert "P(k=3)" in repr(result) and "plain" in repr(result)


def test_arviz_reads_the_result(result, tmp_path):
    arviz = pytest.importorskip("arviz")
    result.to_arviz().to_netcdf(tmp_path / "result.nc")
    posterior = arviz.from_netcdf(tmp_path / "result.nc").posterior
    assert posterior["size"].dims == ("chain", "draw", "slot")
    np.testing.assert_array_equal(posterior["size"], result.draws["size"])
    size = float(arviz.ess(result.to_arviz(), var_names=["k"])["k"])
    assert size == pytest.approx(result.diagnostics().loc["k", "ess"], rel=0.02)


def test_the_switch_alone_is_exact_at_every_rung(precision):
    family = mcmc.Family({"a": gaussian(x=1), "b": gaussian(x=1, y=3), "c": gaussian(y=3)})
    exact = [[gaussian_evidence(*w, beta=beta) for w in ([1], [1, 3], [3])] for beta in BETAS]
    exact /= np.sum(exact, axis=1, keepdims=True)
    variance = 9 / (1 + 9 * np.array(BETAS))
    square_if_used = variance + (2 * np.array(BETAS) * variance) ** 2
    square = 9 * exact[:, 0] + square_if_used * (1 - exact[:, 0])

    def misfit(**fault):
        schedule = mcmc.Schedule([Tampered(SwitchModel(), **fault)], mcmc.FixedLadder(BETAS))
        run = Run([family], schedule, Length(600, 5, 10, 8), [0], keep_hot=True)
        run.complete(progress=False)
        params = run.results()[0][1].point.params
        return state_misfit(params["model"], exact), mean_misfit(params["y"] ** 2, square)

    assert_exact(*misfit())
    for fault in ({"hastings": 0.0}, {"prior": 0.0}, {"tempered": 1.0}):
        assert_biased(*misfit(**fault))


def test_members_that_cannot_be_compared_are_refused():
    plain, one = gaussian(x=1), {"x": mcmc.Normal(0, 1)}
    cases = {
        "two or more": {"a": plain},
        "other data": {"a": plain, "b": mcmc.Model(near_two, 1.0, as_given, params=one)},
        "improper": {"a": plain, "b": mcmc.Model(near_two, 0, as_given, params={"x": mcmc.Flat()})},
        "share their capacity": {"a": Toy().model(), "b": Toy(("size",)).model()},
    }
    for message, models in cases.items():
        with pytest.raises(InputError, match=message):
            mcmc.Family(models)
