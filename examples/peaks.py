"""How many peaks does a spectrum hold, and where are they?"""

import numpy as np

from hmcjax import mcmc

# Three Lorentzian lines, two of which overlap.
frequency = np.linspace(0, 10, 120)
lines = [(2.5, 1.0, 0.3), (6.0, 0.8, 0.25), (6.7, 0.5, 0.3)]
spectrum = 0.2 + sum(height / (1 + ((frequency - at) / width) ** 2) for at, height, width in lines)
spectrum += np.random.default_rng(0).normal(0, 0.05, frequency.size)


def line(peak, params, frequency):
    return peak["height"] / (1 + ((frequency - peak["centre"]) / peak["width"]) ** 2)


model = mcmc.Model(
    mcmc.Sum(line, lambda total, params, frequency: params["baseline"] + total),
    spectrum,
    mcmc.Gaussian(noise=mcmc.LogUniform(0.005, 1)),
    inputs=frequency,
    params={"baseline": mcmc.Normal(0, 1)},
    slots={
        "centre": mcmc.Uniform(0, 10),
        "height": mcmc.Uniform(0.1, 2),
        "width": mcmc.LogUniform(0.1, 1),
    },
    capacity=6,
)

if __name__ == "__main__":
    result = mcmc.sample(model, seed=0)
    print(result)
    peaks = result.given(k=result.k_probabilities().idxmax())
    for centre, height in zip(peaks["centre"].T, peaks["height"].T, strict=True):
        print(f"peak at {centre.mean():.3f} ± {centre.std():.3f}, of height {height.mean():.2f}")
