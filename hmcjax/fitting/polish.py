"""The best fit near one draw: its couplings and nuisance parameters, polished with L-BFGS."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hmcjax.analysis.assumptions import nitrogen
from hmcjax.analysis.record import SLOT_VARIABLES
from hmcjax.errors import InputError
from hmcjax.fitting.followup import match_rows, resolution_khz, settings_of, trace_labels
from hmcjax.fitting.posterior import Posterior
from hmcjax.fitting.problem import Problem
from hmcjax.mcmc.engine import devices
from hmcjax.model.nuisance import CORRELATION, PAPER_DECAY
from hmcjax.model.priors import FREE_SCALE_KHZ
from hmcjax.model.spin_model import SpinModel
from hmcjax.physics.precession import Nucleus
from hmcjax.physics.signal import FRAME_VARIABLES

if TYPE_CHECKING:
    import pandas as pd

_MOST_STEPS = 500
_SETTLED = 1e-3  # the gradient's norm, in units in which 1 is a standard deviation
_SPINS_PER_SHAPE = 8  # baths of like size share compiled code
_COUPLINGS = ("a_par_khz", "a_perp_khz")
Vector = Float[Array, " parameter"]


class Configuration(eqx.Module):
    """A fixed set of spins. Its parameters are one vector, whose prior is standard normal.

    Couplings are centre + spread·z: known spins keep their error bars, and the others are held
    only loosely to their start, so that one which the data do not see stays where it is.
    Splittings, widths and the tensors' frames stay as they are in the draw.
    """

    model: SpinModel
    centre: Float[Array, "spin 2"]
    spread: Float[Array, "spin 2"]
    isotope: Int[Array, " spin"]
    held: Float[Array, "spin 6"]  # the splitting, the width and `FRAME_VARIABLES`

    def unpack(self, z: Vector) -> tuple[Float[Array, "spin 2"], dict[str, Array]]:
        names, size = self.model.nuisance.inferred, self.centre.size
        params = dict(zip(names, z[size:].reshape(-1, self.model.data.count.size), strict=True))
        if PAPER_DECAY in params:
            params[PAPER_DECAY] = jax.scipy.special.ndtr(params[PAPER_DECAY])
        return self.centre + self.spread * z[:size].reshape(-1, 2), params

    def residual(self, z: Vector) -> Float[Array, " point"]:
        (couplings, params), model = self.unpack(z), self.model

        def depth(couplings: Array, held: Array, isotope: Array) -> Array:
            azimuth = model.azimuth(params) - jnp.radians(held[2])
            nucleus = Nucleus(*couplings, held[0], held[1], azimuth, (held[3], held[4], held[5]))  # type: ignore[call-arg]
            return model.depth(nucleus, isotope, params)

        depths = jax.vmap(depth)(couplings, self.held, self.isotope)
        gain, above_offset = model.readout(params, model.sharp(params))
        return above_offset - gain * jnp.prod(1 - depths, axis=0)

    def innovations(self, z: Vector) -> Float[Array, " point"]:
        return self.model.innovations(self.residual(z), self.unpack(z)[1])

    def log_likelihood(self, z: Vector) -> Float[Array, ""]:
        noise = self.model.noise(self.unpack(z)[1])
        return self.model.data.log_likelihood(self.innovations(z), *noise)


def _whitening(fit: Configuration, z: Vector, damping: Vector) -> Float[Array, "z z"]:
    """The map from steps of one standard deviation to z, by the Gauss-Newton curvature."""
    data, (residual, linear) = fit.model.data, jax.linearize(fit.innovations, z)
    slopes = jax.lax.map(linear, jnp.eye(z.size))
    noise_slopes = jax.jacfwd(lambda z: jnp.log(fit.model.noise(fit.unpack(z)[1])[0]))(z).T
    curvature = slopes * data.precision(residual, *fit.model.noise(fit.unpack(z)[1])) @ slopes.T
    curvature += 2 * noise_slopes * data.count @ noise_slopes.T + jnp.diag(1 + damping)
    values, vectors = jnp.linalg.eigh(curvature)
    return vectors / jnp.sqrt(jnp.maximum(values, 1.0))


@eqx.filter_jit
def _polished(fit: Configuration, start: Vector, damping: Vector) -> tuple[Array, Array, Array]:
    """The parameters, log-likelihood and RMS residuals of the best fit and then of the start."""
    import optax

    whitening, solver = _whitening(fit, start, damping), optax.lbfgs(memory_size=30)
    least = fit.log_likelihood(start)

    def loss(step: Vector) -> Float[Array, ""]:
        z = start + whitening @ step
        return 0.5 * z @ z - fit.log_likelihood(z)

    def unsettled(carry: tuple[Any, ...]) -> Array:
        _, state, _, progress = carry
        count, gradient = (optax.tree_utils.tree_get(state, name) for name in ("count", "grad"))
        steep = (jnp.linalg.norm(gradient) > _SETTLED) & progress
        return (count == 0) | (steep & (count < _MOST_STEPS))

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        step, state, best, _ = carry
        value, gradient = optax.value_and_grad_from_state(loss)(step, state=state)
        change, state = solver.update(
            gradient, state, step, value=value, grad=gradient, value_fn=loss
        )
        step, lower = step + change, optax.tree_utils.tree_get(state, "value")
        z = start + whitening @ step
        # The prior could buy a lower loss with a worse fit, and such a point is no best fit.
        better = (lower < value) & (0.5 * z @ z - lower >= least)
        return step, state, jnp.where(better, z, best), lower < value

    def quality(z: Vector) -> tuple[Array, Array, Array]:
        data = fit.model.data
        square = data.per_trace(fit.residual(z) ** 2) / data.count
        return z, fit.log_likelihood(z), fit.model.nuisance.unit * jnp.sqrt(square)

    origin = jnp.zeros_like(start)
    carry = origin, solver.init(origin), start, jnp.asarray(True)
    best = jax.lax.while_loop(unsettled, advance, carry)[2]
    return jax.lax.map(quality, jnp.stack([best, start]))


def _chosen_draw(posterior: Posterior, draw: tuple[int, int] | None) -> dict[str, np.ndarray]:
    """That draw's variables, with its empty slots left out."""
    scores = posterior.draws["log_likelihood"]
    index = np.unravel_index(np.nanargmax(scores), scores.shape) if draw is None else draw
    whole = np.shape(index) == (2,) and np.asarray(index).dtype.kind in "iu"
    if not whole or not all(
        -size <= at < size for at, size in zip(index, scores.shape, strict=True)
    ):
        raise InputError(
            f"draw is {draw!r}, but must be a pair (chain, draw) of indices below {scores.shape}."
        )
    values = {name: array[tuple(index)] for name, array in posterior.draws.items()}
    held = np.isfinite(values["a_par_khz"])
    return values | {name: values[name][held] for name in values.keys() & set(SLOT_VARIABLES)}


def _configuration(model: SpinModel, draw: dict[str, np.ndarray]) -> tuple[Configuration, Any]:
    """The configuration of a draw, and the parameters at which it starts."""
    from scipy.special import ndtri

    count = draw["isotope"].size
    spare = (0, _SPINS_PER_SHAPE - count % _SPINS_PER_SHAPE)
    couplings = np.stack([np.pad(draw[name].astype(float), spare) for name in _COUPLINGS], axis=1)
    centre, spread = couplings.copy(), np.zeros_like(couplings)
    spread[:count] = FREE_SCALE_KHZ
    if (known := model.known) is not None:
        centre[: len(known.centre)], spread[: len(known.centre)] = known.centre, known.spread
    params = model.nuisance.coordinates(draw)
    if PAPER_DECAY in params:
        params[PAPER_DECAY] = ndtri(np.minimum(params[PAPER_DECAY].astype(float), 1 - 1e-9))
    offsets = (couplings - centre) / np.where(spread > 0, spread, np.inf)
    start = np.concatenate([offsets.ravel(), *(params[name] for name in model.nuisance.inferred)])
    names = ("splitting_hz", "width_hz", *FRAME_VARIABLES)
    held = np.stack([np.pad(draw.get(name, np.zeros(count)), spare) for name in names], axis=1)
    return Configuration(model, centre, spread, np.pad(draw["isotope"], spare), held), start  # type: ignore


def _interval(values: np.ndarray) -> np.ndarray:
    return np.quantile(values, [0.5, 0.025, 0.975], method="nearest")


def _spin_rows(
    posterior: Posterior, draw: dict[str, np.ndarray], couplings: np.ndarray
) -> Iterator[tuple[Any, ...]]:
    """Spins that have a row in `spins()` come first, under its numbers."""
    rows = posterior.spins()
    slots = match_rows(posterior, rows, {name: values[None] for name, values in draw.items()})[0]
    listed = {slot: number for number, slot in zip(rows.index, slots, strict=True) if slot >= 0}
    others = [slot for slot in range(draw["isotope"].size) if slot not in listed]
    for slot in (*listed, *others):
        label = f"spin {listed[slot]}" if slot in listed else f"unlisted {others.index(slot) + 1}"
        if len(posterior.sites.isotopes) > 1:
            label += f" ({posterior.sites.isotopes[draw['isotope'][slot]].name})"
        values = couplings[slot, 0], abs(couplings[slot, 1])
        for name, value in zip(_COUPLINGS, values, strict=True):
            columns = [name.replace("khz", end) for end in ("khz", "low_khz", "high_khz")]
            interval = rows.loc[listed[slot], columns] if slot in listed else [np.nan] * 3
            yield label, name, value, draw[name][slot], *interval


def best_fit(posterior: Posterior, draw: tuple[int, int] | None = None) -> "pd.DataFrame":
    """Polish the couplings and the inferred nuisance parameters of one draw.

    The number of spins stays. Couplings leave the table, even if the fit pinned them to it, and
    known spins keep to their error bars. The log-likelihood, which leaves out any Wasserstein
    term, never falls below that of the start.

    Args:
        draw: The indices (chain, draw) to start from. By default the draw that fits best.

    Returns:
        A row for each quantity: its `best_fit`, its `start`, and the `posterior` median with the
        95% interval from `low` to `high`. Keep it with `posterior.with_extra("best_fit", table)`.
    """
    import pandas as pd

    settings = settings_of(posterior)
    chosen = _chosen_draw(posterior, draw)
    devices()  # before JAX starts, so that a later fit still has every core
    # The model must be the one that made the draws: runs of 0.1.0 had no nitrogen or correlation.
    settings = replace(settings, nitrogen=nitrogen(posterior))
    if CORRELATION not in chosen:
        settings = replace(settings, correlation=0.0)
    model = Problem(posterior.traces, posterior.sites, settings).model
    fit, start = _configuration(model, chosen)
    # A unit step moves no spin by more than a dip's width, where the curvature stops holding.
    cells = fit.spread / resolution_khz(posterior)[fit.isotope]
    damping = np.pad(np.ravel(cells) ** 2, (0, start.size - cells.size))
    # The line search compares log-likelihoods to more digits than float32 has. A TPU has no
    # float64, so this small job runs on the host's processor.
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # before JAX 0.8
    with home.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
        z, log_likelihood, rms = _polished(fit, jnp.asarray(start), jnp.asarray(damping))
        couplings, params = jax.device_get(fit.unpack(z[0]))
        log_likelihood, rms = jax.device_get((log_likelihood, rms))

    draws, nuisance = posterior.draws, model.nuisance.physical(params, ())
    sampled = [np.nan] * 3 if settings.wasserstein else _interval(draws["log_likelihood"])
    rows = [("all", "log_likelihood", *log_likelihood, *sampled)]
    for at, label in enumerate(trace_labels(posterior.traces)):
        names = [
            "decay_us" if name == PAPER_DECAY else name
            for name in model.nuisance.inferred
            if name == PAPER_DECAY or model.nuisance.spread[name][at] > 0
        ]
        pairs = {"rms_residual": rms[:, at]} | {n: (nuisance[n][at], chosen[n][at]) for n in names}
        rows += [(label, n, *pair, *_interval(draws[n][..., at])) for n, pair in pairs.items()]
    rows += _spin_rows(posterior, chosen, couplings)
    numbers = ["best_fit", "start", "posterior", "low", "high"]
    table = pd.DataFrame(rows, columns=["of", "quantity", *numbers])
    return table.astype(dict.fromkeys(numbers, float))
