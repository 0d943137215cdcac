"""SciPy's distributions as priors, against SciPy itself."""

import jax
import numpy as np
import pytest
from scipy import stats

from hmcjax import InputError, mcmc
from hmcjax.mcmc.scipy_priors import _log_densities, as_distribution

pytestmark = pytest.mark.usefixtures("quick_compilation")

PRIORS = [
    stats.beta(0.5, 3, scale=2),
    stats.cauchy(1, 2),
    stats.chi2(3),
    stats.expon(scale=3),
    stats.gamma([0.2, 1, 50], scale=[60, 1e-3, 1]),
    stats.gennorm(1.5),
    stats.gumbel_l(),
    stats.gumbel_r(2),
    stats.halfcauchy(scale=5),
    stats.halfnorm(),
    stats.invgamma(a=2, scale=3),
    stats.laplace(),
    stats.logistic(),
    stats.lognorm(0.7, scale=4),
    stats.loguniform(0.1, 9, loc=1),
    stats.loguniform(0.1, 9),
    stats.norm([1, 2, 3], 0.5),
    stats.pareto(2.5),
    stats.rayleigh(),
    stats.t(df=3),
    stats.truncnorm(-1, 2, 3, 4),
    stats.truncnorm(-np.inf, 1),
    stats.uniform(2, 3),
    stats.weibull_min(1.7),
    stats.poisson(4),
    stats.randint(-2, 5),
    stats.binom(9, 0.3, loc=2),
]
SHARES = np.array([1e-4, 0.013, 0.31, 0.5003, 0.77, 0.999])[:, None]


def test_quantiles_and_densities_match_scipy(precision):
    assert set(_log_densities()) < {prior.dist.name for prior in PRIORS}
    ours = [as_distribution("x", prior) for prior in PRIORS]
    values = [np.append(prior.ppf(SHARES), -30 + 0 * prior.ppf(SHARES[:1]), 0) for prior in PRIORS]
    values = [
        x.astype(int) if hasattr(p, "pmf") else x for p, x in zip(PRIORS, values, strict=True)
    ]
    each = jax.jit(
        lambda u, xs: [(d.quantile(u), d.log_prob(x)) for d, x in zip(ours, xs, strict=True)]
    )
    tolerance = 1e-6 if precision == "float64" else 2e-4
    for prior, x, (quantile, log_prob) in zip(PRIORS, values, each(SHARES, values), strict=True):
        name, density = prior.dist.name, getattr(prior, "logpmf", None) or prior.logpdf
        np.testing.assert_allclose(
            prior.cdf(quantile), prior.cdf(x[:-1]), atol=tolerance, err_msg=name
        )
        # Rounding moves a value at the edge of a shifted support, so compare where it lands.
        expected = density(x.astype(precision).astype(float))
        np.testing.assert_allclose(log_prob, expected, tolerance, tolerance, err_msg=name)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (stats.vonmises(1), "vonmises, which is not supported.* beta, cauchy, .*gamma"),
        (stats.gamma, "Give a frozen one"),
        (stats.multivariate_normal([0, 0]), "log_prior"),
        (stats.gamma(-1), "SciPy does not allow"),
        (stats.zipf(1.1), "Narrow it"),
        (stats.poisson([1, 2]), "Give numbers"),
    ],
)
def test_an_unsupported_prior_is_explained(prior, message):
    with pytest.raises(InputError, match=message):
        mcmc.Kind({"x": prior}, capacity=2)


def test_scipy_priors_go_into_likelihoods_and_jumps():
    assert mcmc.StudentT(stats.halfnorm(), stats.gamma(2)).priors.keys() == {"noise", "dof"}
    assert mcmc.Birth(min, min, {"u": stats.beta(2, 2)}).auxiliary.uniforms == 1
    with pytest.raises(InputError, match="noise is positive"):
        mcmc.Gaussian(stats.t(3))


@pytest.mark.parametrize("prior", [stats.gamma(0.01), stats.gamma(0.1, 1), stats.beta(2, 0.1)])
def test_an_item_whose_prior_rounds_onto_its_bound_is_refused(prior):
    def model(**priors):
        return mcmc.Model(lambda point, inputs: 0.0, 0.0, mcmc.Gaussian(1.0), **priors)

    with pytest.raises(InputError, match="rounds onto its bound"):
        model(slots={"x": prior}, capacity=2)
    model(slots={"x": stats.gamma(0.2)}, params={"y": prior}, capacity=2)
