"""Which terms does a qubit's Hamiltonian have, given its population in time?"""

import jax.numpy as jnp
import numpy as np

from hmcjax import mcmc


def population(point, time_us):
    """P(1) under H = ½ (drive σx + detuning σz) + coupling σz Iz, with an unpolarised spin ½."""
    drive = point.params["drive"]  # all in MHz
    detuning, coupling = (point.params.get(name, 0.0) for name in ("detuning", "coupling"))
    rabi = jnp.hypot(drive, detuning + coupling * jnp.array([[1.0], [-1.0]]))
    return jnp.mean((drive / rabi * jnp.sin(jnp.pi * rabi * time_us)) ** 2, axis=0)


# The true qubit is driven at 1 MHz, and is 0.5 MHz off resonance.
time_us = np.linspace(0, 3, 40)
rabi = np.hypot(1.0, 0.5)
measured = (np.sin(np.pi * rabi * time_us) / rabi) ** 2
measured += np.random.default_rng(0).normal(0, 0.05, time_us.size)

priors = {
    "drive": mcmc.Uniform(0.2, 2),
    "detuning": mcmc.Uniform(0, 1),
    "coupling": mcmc.Uniform(0, 0.3),
}


def with_terms(*terms):
    params = {name: priors[name] for name in ("drive", *terms)}
    return mcmc.Model(population, measured, mcmc.Gaussian(0.05), inputs=time_us, params=params)


family = mcmc.Family(
    {
        "resonant": with_terms(),
        "detuned": with_terms("detuning"),
        "coupled": with_terms("coupling"),
        "both": with_terms("detuning", "coupling"),
    }
)

if __name__ == "__main__":
    result = mcmc.sample(family, seed=0)
    print(result.model_probabilities())
    detuning = result.given(model="detuned")["detuning"]
    print(f"detuning = {detuning.mean():.3f} ± {detuning.std():.3f} MHz")
