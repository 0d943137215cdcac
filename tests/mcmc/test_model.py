"""Likelihoods and priors against SciPy, and what is said of bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from hmcjax import mcmc
from hmcjax.errors import InputError

pytestmark = pytest.mark.usefixtures("quick_compilation")

X = np.linspace(0, 1, 5)
UNIT = mcmc.Uniform(0, 1)


def slopes(point, x):
    return jnp.where(point.slots.mask, point.slots["a"], 0).sum() * x


def model(forward=slopes, data=X, likelihood=None, **changes):
    settings = {"inputs": X, "slots": {"a": UNIT}, "capacity": 3} | changes
    return mcmc.Model(forward, data, likelihood or mcmc.Gaussian(0.1), **settings)


def test_gaussian_and_student_t_are_normalised():
    noise, inferred = np.linspace(0.1, 0.5, 5), mcmc.StudentT(0.2, dof=mcmc.LogUniform(1, 30))
    found = jax.jit(lambda x: (mcmc.Gaussian(noise)(x, x**2, {}), inferred(x, x**2, {"dof": 3.0})))
    expected = stats.norm.logpdf(X, X**2, noise), stats.t.logpdf(X, 3, X**2, 0.2)
    np.testing.assert_allclose(found(X), expected, atol=1e-5)
    assert list(model(likelihood=inferred).prior.params.parts) == ["dof"]


def test_poisson_keeps_its_precision_from_no_counts_to_millions():
    counts = np.array([0, 0, 1, 3, 30, 31, 500, 4e6, 2, 0, 2])
    rates = np.array([0, 2.5, 1e-9, 0.5, 33, 29, 100, 4.003e6, 0, -1, -1])
    expected = np.nan_to_num(stats.poisson.logpmf(counts, rates), nan=-np.inf, neginf=-np.inf)
    found = jax.jit(lambda n, rate: mcmc.Poisson()(n, rate, {}))(counts, rates)
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    ("prior", "reference"),
    [
        (mcmc.Uniform(-1, 3), stats.uniform(-1, 4)),
        (mcmc.LogUniform(0.01, 3), stats.loguniform(0.01, 3)),
        (mcmc.Normal(1, 2), stats.norm(1, 2)),
    ],
)
def test_priors_match_scipy(prior, reference):
    shares, values = np.array([0.01, 0.3, 0.9]), np.array([-2, 0.02, 2.5])
    found = jax.jit(lambda u, x: (prior.quantile(u), prior.log_prob(x)))(shares, values)
    np.testing.assert_allclose(found, (reference.ppf(shares), reference.logpdf(values)), rtol=1e-5)


@pytest.mark.parametrize(
    ("count", "weights"),
    [
        (None, [1, 1, 1, 1]),
        (stats.poisson(2), [1, 2, 2, 4 / 3]),
        (stats.binom(4, 0.5), [1, 4, 6, 4]),
        ([0, 1, 3, 0], [0, 1, 3, 0]),
    ],
)
def test_the_prior_on_the_count(count, weights):
    found = model(count=count).prior.count_probability
    np.testing.assert_allclose(found, np.array(weights) / sum(weights))


def sample_with(move, **changes):
    return mcmc.sample(model(**changes), mcmc.Schedule([move]))


def birth(create=lambda u, rest: {"a": u["u"] ** 2}, auxiliary=None):
    return mcmc.Birth(create, lambda item, rest: {"u": item["a"]}, auxiliary or {"u": UNIT})


MISTAKES = {
    "positive definite": lambda: mcmc.Gaussian(covariance=[[1, 2], [2, 1]]),
    "one row and one column": lambda: model(likelihood=mcmc.Gaussian(covariance=np.eye(2))),
    "dict with an array for each": lambda: model(data={"first": X}),
    "must be a dict with those names": lambda: model(likelihood={"first": mcmc.Poisson()}),
    "cannot trace log_prior": lambda: model(log_prior=lambda point: float(point.slots.count)),
    "log_prior depends on the values in empty": lambda: sample_with(
        mcmc.BirthDeath(), log_prior=lambda point: point.slots["a"].sum()
    ),
    "a term for each of its `kinds`": lambda: model(mcmc.Sum({"peaks": min})),
    "but the kinds are": lambda: sample_with(mcmc.OnKind("peaks", mcmc.BirthDeath())),
    "b names no continuous parameter": lambda: sample_with(mcmc.Hamiltonian(["b"])),
    "Give `out`": lambda: mcmc.sample(model(), resume=True),
    r"returns shape \(3, 5\), but the data have shape \(5,\)": lambda: model(
        lambda point, x: point.slots["a"][:, None] * x
    ),
    "asks for 'b'": lambda: model(lambda point, x: point.params["b"] * x),
    "Use jax.numpy": lambda: model(lambda point, x: np.sin(point.slots["a"][0]) * x),
    "indexes with a mask": lambda: model(lambda p, x: p.slots["a"][p.slots.mask].sum() * x),
    "empty slots": lambda: mcmc.sample(model(lambda point, x: point.slots["a"].sum() * x)),
    "1 of the 5 data": lambda: model(data=[0, 1, np.nan, 3, 4]),
    "data are empty": lambda: model(data=[]),
    "whole counts": lambda: model(likelihood=mcmc.Poisson()),
    r"noise has shape \(2,\)": lambda: model(likelihood=mcmc.Gaussian([1, 2])),
    "noise is 0": lambda: mcmc.Gaussian(0),
    "Use LogUniform": lambda: mcmc.Gaussian(mcmc.Normal(1, 1)),
    r"likelihood returns shape \(5, 5\)": lambda: model(likelihood=lambda d, p, _: d[:, None] - p),
    "a is named twice": lambda: model(params={"a": UNIT}),
    "cannot be named 'k'": lambda: model(params={"k": UNIT}),
    r"prior of b is \(0, 1\)": lambda: model(params={"b": (0, 1)}),
    "slot parameter a is improper": lambda: model(slots={"a": mcmc.Flat()}),
    "needs `capacity`": lambda: model(capacity=None),
    "needs 4 weights": lambda: model(count=[1, 1]),
    "cannot cross the gaps": lambda: mcmc.sample(model(count=[1, 0, 1, 1])),
    "draws is 0": lambda: mcmc.sample(model(), draws=0),
    "names no parameter": lambda: sample_with(mcmc.RandomWalk("b")),
    "must be Categorical": lambda: sample_with(mcmc.DiscreteWalk("a", [[1], [0]])),
    "Make the table symmetric": lambda: mcmc.DiscreteWalk("a", [[1], []]),
    "does not undo": lambda: sample_with(birth()),
    "must return": lambda: sample_with(birth(lambda u, rest: {"b": u["u"]})),
    "turns 2 continuous values into 1": lambda: sample_with(
        birth(auxiliary={"u": UNIT, "v": UNIT})
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(InputError, match=message):
        MISTAKES[message]()


@pytest.mark.parametrize("dof", [0.05, 1.0, 30.0, 1e4, 1e9])
def test_students_t_is_accurate_in_float32_for_any_dof(dof):
    data = np.linspace(-2, 2, 9, dtype=np.float32)
    inferred = mcmc.StudentT(0.5, dof=mcmc.LogUniform(0.01, 1e10))
    found = inferred(data, jnp.float32(0), {"dof": jnp.float32(dof)})
    np.testing.assert_allclose(found, stats.t.logpdf(data.astype(float), dof, 0, 0.5), atol=2e-5)


def test_a_tuple_of_rows_is_one_prediction():
    rows = model(lambda point, x: (slopes(point, x), x), data=[X, X])
    point = jax.tree.map(lambda leaf: leaf[0], rows.start(np.random.default_rng(0), 1))
    assert rows.predict(point).shape == (2, 5)
