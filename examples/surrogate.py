"""Fit a pendulum with an ODE solver that JAX cannot trace, calling it once for each draw."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats
from scipy.integrate import odeint

from hmcjax import mcmc


def swing(time, amplitude, omega, damping):
    def slope(state, _):
        return state[1], -(omega**2) * np.sin(state[0]) - 2 * damping * state[1]

    return odeint(slope, (amplitude, 0), time, rtol=1e-6, atol=1e-6)[:, 0]


def small_swing(point, time):
    """The surrogate: a damped cosine, whose frequency falls by amplitude² / 16."""
    amplitude, omega, damping = (point.params[name] for name in ("amplitude", "omega", "damping"))
    lag = -(amplitude**2) * jnp.expm1(-2 * damping * time) / (32 * damping)
    phase = jnp.sqrt(omega**2 - damping**2) * time - omega * lag
    wave = jnp.cos(phase) + damping / omega * jnp.sin(phase)
    return amplitude * jnp.exp(-damping * time) * wave


time, truth = np.linspace(0, 10, 60), {"amplitude": 0.6, "omega": 2.0, "damping": 0.1}
angle = swing(time, **truth) + np.random.default_rng(0).normal(0, 0.03, time.size)
priors = {
    "amplitude": stats.uniform(0, 1.5),
    "omega": stats.uniform(1, 3),
    "damping": stats.loguniform(0.01, 0.5),
}
model = mcmc.Model(
    lambda point, time: swing(time, **point.params),
    angle,
    mcmc.Gaussian(0.03),
    inputs=time,
    params=priors,
    surrogate=small_swing,
)

if __name__ == "__main__":
    result = mcmc.sample(model, draws=500)
    print(result)
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
    fine = np.linspace(0, 10, 300)
    left.plot(fine, result.predict(fine, draws=20).T, "C0", time, angle, "k.")
    left.set(xlabel="time (s)", ylabel="angle (rad)")
    right.plot(result.draws["omega"], result.draws["amplitude"], "C0.", markersize=2)
    right.plot(truth["omega"], truth["amplitude"], "k+", markersize=14)
    right.set(xlabel="ω (rad/s)", ylabel="amplitude (rad)", title="draws, and the truth (+)")
    figure.savefig("surrogate.png")
