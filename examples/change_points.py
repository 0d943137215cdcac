"""When did the rate of coal-mining disasters change? (Green, Biometrika 82, 711, 1995.)

It reads coal-days.csv from the folder that HMCJAX_DATA names, or else simulates such data.
"""

import os
from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.special import gammaln
from scipy import stats

from hmcjax import mcmc

SPAN = 40_907  # days from 1 January 1851
file, rng = Path(os.environ.get("HMCJAX_DATA", "."), "coal-days.csv"), np.random.default_rng(0)
simulated = np.append(rng.uniform(0, 14_500, 125), rng.uniform(14_500, SPAN, 66))
days = np.loadtxt(file, skiprows=1) if file.exists() else simulated


def segments(point, inputs=None):
    """The edges in order, and the rate between them. Empty slots give segments of no length."""
    at = jnp.where(point.slots.mask, point.slots["at"], SPAN)
    order = jnp.argsort(at)
    edges = jnp.concatenate([jnp.zeros(1), at[order], jnp.full(1, SPAN)])
    return edges, jnp.append(point.params["first_rate"], point.slots["rate"][order])


def poisson_process(days, prediction, params):
    edges, rates = prediction
    events = jnp.diff(jnp.sum(days < edges[:, None], axis=1))
    return jnp.sum(events * jnp.log(rates) - rates * jnp.diff(edges))


def spacing(point):
    """The even order statistics of 2k + 1 uniform points, relative to k uniform points."""
    k, gaps = point.slots.count, jnp.diff(segments(point)[0]) / SPAN
    log_gaps = jnp.log(jnp.where(jnp.arange(gaps.size) <= k, gaps, 1))
    return gammaln(2 * k + 2) - gammaln(k + 1) + log_gaps.sum()


rate = stats.gamma(1, scale=1 / 200)
model = mcmc.Model(
    segments,
    days,
    poisson_process,
    params={"first_rate": rate},
    slots={"at": stats.uniform(0, SPAN), "rate": rate},
    count=[0, *stats.poisson(3).pmf(range(1, 7))],
    log_prior=spacing,
)

if __name__ == "__main__":
    result = mcmc.sample(model, draws=2000)
    print(result)
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
    for edges, rates in zip(*result.predict(draws=100), strict=True):
        left.stairs(365.25 * rates, 1851 + edges / 365.25, baseline=None, color="C0", alpha=0.1)
    left.plot(1851 + days / 365.25, 0 * days, "k|")
    left.set(xlabel="year", ylabel="disasters a year", xlim=(1851, 1962), ylim=(-0.2, 5))
    result.k_probabilities().plot.bar(ax=right, rot=0, xlabel="change points", ylabel="probability")
    figure.savefig("change_points.png")
