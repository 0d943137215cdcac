"""How many clusters do 82 galaxies form? (Richardson and Green, J. R. Stat. Soc. B 59, 731, 1997.)

It reads galaxy.csv from the folder that HMCJAX_DATA names, or else simulates such data.
"""

import os
from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.stats import gamma
from scipy import stats

from hmcjax import mcmc

file = Path(os.environ.get("HMCJAX_DATA", "."), "galaxy.csv")
simulated = np.random.default_rng(0).normal(np.repeat([10, 21, 33], [15, 52, 15]), 1.5)
velocity = np.loadtxt(file, skiprows=1) if file.exists() else simulated  # in 1,000 km/s
span, middle = np.ptp(velocity), (velocity.min() + velocity.max()) / 2


def cluster(item, params, velocity):
    """Independent Gamma(1) weights, divided by their sum, are Dirichlet(1)."""
    root = jnp.sqrt(item["precision"])
    density = root * jnp.exp(-0.5 * (root * (velocity - item["mean"])) ** 2) / (2 * np.pi) ** 0.5
    return item["weight"] * density, item["weight"]


def hierarchy(point):
    """Each precision is Gamma(2, rate β), in place of the Gamma(2, rate 1) of `slots`."""
    precision, beta = point.slots["precision"], point.params["beta"]
    change = gamma.logpdf(precision, 2, scale=1 / beta) - gamma.logpdf(precision, 2)
    return jnp.where(point.slots.mask, change, 0).sum()


model = mcmc.Model(
    mcmc.Sum(cluster, lambda total, params, velocity: total[0] / total[1]),
    velocity,
    lambda data, density, params: jnp.log(density),
    inputs=velocity,
    params={"beta": stats.gamma(0.2, scale=span**2 / 10)},
    slots={"mean": stats.norm(middle, span), "precision": stats.gamma(2), "weight": stats.gamma(1)},
    count=[0] + 30 * [1],
    log_prior=hierarchy,
)

if __name__ == "__main__":
    result = mcmc.sample(model, draws=2000)
    print(result)
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
    grid = np.linspace(5, 38, 300)
    left.hist(velocity, 33, range=(5, 38), density=True, color="0.8")
    left.plot(grid, result.predict(grid).mean(0))
    left.set(xlabel="velocity (1,000 km/s)", ylabel="density")
    result.k_probabilities()[1:16].plot.bar(
        ax=right, rot=0, xlabel="clusters", ylabel="probability"
    )
    figure.savefig("mixture.png")
