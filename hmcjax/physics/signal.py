"""The noiseless signal of posterior draws, on the host."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from hmcjax.physics.background import bath_depth
from hmcjax.physics.coherence import Precession, depth, dip_depths
from hmcjax.physics.sites import Sites
from hmcjax.physics.trace import Experiment

# Up to this many dip depths, NumPy finishes before JAX has compiled.
_MOST_ON_HOST = 8_000_000
_DRAWS_PER_CALL = 16
_SHIFT_NODES = 5


def delayed(experiment: Experiment, delay_us: np.ndarray | float, field_shift: float) -> Experiment:
    """The same points at τ + delay and at a field of B·(1 + field_shift)."""
    return Experiment(
        np.maximum(experiment.tau_us + delay_us, 0.0),
        experiment.pulses,
        experiment.field_gauss * (1 + field_shift),
        experiment.transition,
    )


@jax.jit
def _device_product(precession: Precession, couplings: jax.Array, shifts: jax.Array) -> jax.Array:
    def one_draw(inputs: tuple[jax.Array, jax.Array]) -> jax.Array:
        (a_par, a_perp), (field_shift, delay_us) = inputs
        shifted = precession.shifted(field_shift, 1e-3 * delay_us)
        return jnp.prod(1 - depth(a_par[:, None], a_perp[:, None], shifted), axis=0)

    return jax.lax.map(one_draw, (couplings, shifts))


def _product(
    experiment: Experiment, gamma: float, couplings: np.ndarray, shifts: np.ndarray
) -> np.ndarray:
    """∏ M of one isotope. `couplings` is (draw, 2, slot), with zeros for no spin."""
    draws, _, slots = couplings.shape
    distinct, index = np.unique(couplings[:, 0] + 1j * couplings[:, 1], return_inverse=True)
    if distinct.size * len(experiment) <= _MOST_ON_HOST and not np.ptp(shifts, axis=0).any():
        moved = delayed(experiment, shifts[0, 1], shifts[0, 0])
        rows = 1 - dip_depths(moved, distinct.real, distinct.imag, gamma)
        return np.stack([rows[draw].prod(axis=0) for draw in index.reshape(draws, slots)])
    precession = Precession.of(experiment, gamma)
    calls = np.arange(draws + -draws % _DRAWS_PER_CALL).reshape(-1, _DRAWS_PER_CALL) % draws
    parts = [_device_product(precession, couplings[call], shifts[call]) for call in calls]
    return np.concatenate(parts)[:draws].astype(float)


def _background(sites: Sites, experiment: Experiment, shifts: np.ndarray) -> np.ndarray:
    """The distant bath's depth. To it a change of field looks like a delay in proportion to τ."""
    if not np.ptp(shifts, axis=0).any():
        return bath_depth(sites, delayed(experiment, shifts[0, 1], shifts[0, 0]))
    delay = shifts[:, :1] * experiment.tau_us + shifts[:, 1:]
    nodes = np.linspace(delay.min(axis=0), delay.max(axis=0), _SHIFT_NODES)
    depths = np.stack([bath_depth(sites, delayed(experiment, node, 0.0)) for node in nodes])
    return np.stack(
        [np.interp(*point) for point in zip(delay.T, nodes.T, depths.T, strict=True)], 1
    )


def signals(
    draws: Mapping[str, np.ndarray],
    experiment: Experiment,
    sites: Sites,
    trace: int = 0,
    *,
    damp_whole: bool = False,
    coherent: bool = False,
) -> np.ndarray:
    """The signal (draw, point) of flat draws, with the nuisance parameters of trace `trace`.

    `damp_whole` lets the decay damp the offset too. `coherent` leaves the offset out.
    """

    def own(name: str) -> np.ndarray:
        return np.asarray(draws[name], float)[:, trace, None]

    shifts = np.hstack([own("field_shift"), own("delay_us")])
    envelope = np.exp(-((experiment.tau_us / own("decay_us")) ** own("stretch")))
    signal = own("amplitude") * envelope
    if own("bath_strength").any():
        signal = signal * np.exp(-own("bath_strength") * _background(sites, experiment, shifts))
    couplings = np.stack([draws["a_par_khz"], draws["a_perp_khz"]], axis=1).astype(float)
    for number, isotope in enumerate(sites.isotopes):
        held = np.isfinite(couplings[:, 0]) & (draws["isotope"] == number)
        if held.any():
            first = np.argsort(~held, axis=1, kind="stable")[:, None, : held.sum(axis=1).max()]
            packed = np.take_along_axis(np.where(held[:, None], couplings, 0.0), first, axis=2)
            signal = signal * _product(experiment, isotope.gamma_khz_per_gauss, packed, shifts)
    if coherent:
        return signal
    return signal + own("offset") * (envelope if damp_whole else 1.0)
