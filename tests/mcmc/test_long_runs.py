"""Checkpoints, resuming and saved results, on a model of two kinds and two data sets."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from hmcjax import InputError, mcmc
from hmcjax.mcmc.engine import Proposal, Run, State
from hmcjax.mcmc.starts import scattered_points

pytestmark = [
    pytest.mark.usefixtures("quick_compilation"),
    pytest.mark.filterwarnings("ignore::hmcjax.FitWarning"),
]

X = np.linspace(0, 1, 6)
COVARIANCE = 0.3 * np.exp(-np.abs(X - X[:, None]))
DATA = {"trace": np.cos(X), "counts": np.array([2, 1, 0, 0, 1, 3])}
SCHEDULE = mcmc.Schedule(
    [
        mcmc.OnKind("dips", mcmc.BirthDeath()),
        mcmc.OnKind("gates", mcmc.BirthDeath()),
        mcmc.MultivariateWalk(),
    ],
    mcmc.AdaptiveLadder(3),
)


def dip(item, params, x):
    return 1 - params["depth"] * jnp.exp(-((x - item["at"]) ** 2))


def gate(item, params, x):
    return jnp.where(x < item["until"], 1.0, 0.0)


def both(total, params, x):
    return {"trace": total, "counts": 1 + total}


def model(data=DATA, deepest=1.0, forward=None):
    return mcmc.Model(
        forward or mcmc.Product({"dips": dip, "gates": gate}, both),
        data,
        {
            "trace": mcmc.Gaussian(stats.uniform(1, 1), covariance=COVARIANCE),
            "counts": mcmc.Poisson(),
        },
        inputs=X,
        params={"depth": stats.uniform(0, deepest)},
        kinds={
            "dips": mcmc.Kind({"at": stats.norm(0, 1)}, capacity=4),
            "gates": mcmc.Kind({"until": stats.uniform(0, 2)}, capacity=2),
        },
    )


def fit(target=None, **options):
    return mcmc.sample(target or model(), SCHEDULE, **{"warmup": 25, "draws": 37} | options)


def assert_same(first, second):
    jax.tree.map(np.testing.assert_array_equal, first.draws, second.draws)


@pytest.fixture(scope="module")
def whole():
    return fit()


def test_the_cached_product_gives_each_data_sets_own_likelihood(whole):
    draws = whole.given({"dips": 2, "gates": 1})
    assert draws["dips.at"].shape[1] == 2 and (np.diff(draws["dips.at"]) > 0).all()
    dips = 1 - draws["depth"][:, None, None] * np.exp(-((X - draws["dips.at"][..., None]) ** 2))
    total = dips.prod(1) * (draws["gates.until"] > X)
    expected = stats.poisson.logpmf(DATA["counts"], 1 + total).sum(1) + [
        stats.multivariate_normal(mean, noise**2 * COVARIANCE).logpdf(DATA["trace"])
        for mean, noise in zip(total, draws["trace_noise"], strict=True)
    ]
    np.testing.assert_allclose(draws["log_likelihood"], expected, rtol=1e-4)
    assert whole.k_probabilities(kind="gates").index.tolist() == [0, 1, 2]
    assert "P(dips.k=2)" in repr(whole) and "sum(dips.at)" in whole.diagnostics().index


def test_a_change_of_one_item_evaluates_one_term():
    evaluated = []

    def counted(item, params, x):
        jax.debug.callback(evaluated.append, item["at"])
        return gate({"until": item["at"]}, params, x)

    target = model(forward=mcmc.Sum({"dips": counted, "gates": gate}, both))
    point = jax.tree.map(
        lambda x: x[0], scattered_points(target.prior, np.random.default_rng(0), 1)
    )

    @eqx.filter_jit
    def evaluate_and_change(point):
        state, index = State(point, *target.evaluate(point), 0.0), jnp.asarray(0)
        moved = point.with_kind("dips", point.kinds["dips"].update(index, {"at": 7.0}))
        return target.reevaluate(state, Proposal(moved, touched=(index,)))[0]

    evaluate_and_change(point).block_until_ready()
    jax.effects_barrier()
    assert sorted(map(float, evaluated)) == sorted([*point.kinds["dips"]["at"], 7.0])


@pytest.mark.parametrize("stop_at", [20, 35])
def test_an_interrupted_run_resumes_and_extends_exactly(tmp_path, monkeypatch, whole, stop_at):
    advance, starts = Run.advance, []

    def watched(run):
        starts.append(run.progress.done)
        if run.progress.done == stop_at and starts.count(stop_at) == 1:
            raise KeyboardInterrupt
        advance(run)

    monkeypatch.setattr(Run, "advance", watched)
    assert fit(out=tmp_path, draws=23).statistics.stopped == "interrupted"
    assert fit(out=tmp_path, draws=23, resume=True).statistics.stopped == "finished"
    assert_same(fit(out=tmp_path, resume=True), whole)
    assert starts.count(0) == 1
    assert_same(mcmc.Result.load(tmp_path), whole)


def test_nothing_is_lost_or_mixed_up(tmp_path):
    fit(out=tmp_path)
    saved = {path: path.read_bytes() for path in tmp_path.rglob("*.npz")}
    refusals = {
        "already holds": {"resume": False},
        "differs in seed, thin": {"seed": 1, "thin": 2},
        "differs in data": {"target": model(DATA | {"trace": X})},
        "differs in model, priors": {"target": model(deepest=0.5)},
        "already has 30": {"draws": 5},
    }
    for message, change in refusals.items():
        with pytest.raises(InputError, match=message):
            fit(out=tmp_path, **{"resume": True} | change)
    assert len(saved) == 2 and all(path.read_bytes() == saved[path] for path in saved)
    assert fit(out=tmp_path, seed=1, overwrite=True).seed == mcmc.Result.load(tmp_path).seed == 1


def test_a_saved_result_answers_as_the_original_does(tmp_path, whole):
    file = tmp_path / "fit.npz"
    whole.save(file)
    loaded = mcmc.Result.load(file)
    assert repr(loaded) == repr(whole) and loaded.evidence() == whole.evidence()
    assert loaded._tree().identical(whole._tree())
    predictions = (result.predict(draws=3) for result in (mcmc.Result.load(file, model()), whole))
    jax.tree.map(np.testing.assert_array_equal, *predictions)
    with pytest.raises(InputError, match="needs the forward model"):
        loaded.predict()
    with pytest.raises(InputError, match="overwrite=True"):
        whole.save(file)
    file.write_bytes(file.read_bytes()[:-99])
    with pytest.raises(InputError, match="damaged"):
        mcmc.Result.load(file)
