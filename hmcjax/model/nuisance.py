"""What is inferred beside the spins, for each trace: the readout, the factors' parameters
and the noise.

The sampler sees each as a standard normal variable z. The value is centre + spread·z, or the
exponential of that for those that must be positive.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hmcjax.errors import InputError
from hmcjax.mcmc import Distribution, Normal, Uniform
from hmcjax.model.settings import Settings
from hmcjax.physics.factors.factor import Factor, Parameter
from hmcjax.physics.trace import Trace

AXIS = ("field_shift", "delay_us")
AZIMUTH, CORRELATION = "azimuth_deg", "correlation"
LEAST_DOF = 2.0
# Tails this light fit much as least squares does, yet a glitch does not become a spin.
MILD_DOF = 30.0
# Past this 2Nτ the nuclei's couplings to each other shape the dips. The model has only their mean
# field, so the weight of the tails is inferred.
COUPLED_EVOLUTION_US = 2000.0
GAUSSIAN_DOF = 1e4  # stands for anything larger, and for infinity beside heavy tails
PAPER_DECAY = "decay_ms"
_ONE_UPSIDE_DOWN_IN = 6
_FARTHEST_Z = 8.0
# With no spins in yet, a search would inflate the amplitude to deepen these factors' dips, and
# every true spin would then look too deep. So they start too faint for that.
_START_Z = {"bath_strength": -1.5, "decay_us": 0.7}


class _Standard(Normal):
    """Of mean 0 and width 1. Reading those would cost XLA two kernels for each parameter."""

    def log_prob(self, value: Array) -> Array:
        return -0.5 * (value**2 + math.log(math.tau))


def readout_scale(trace: Trace) -> tuple[float, float]:
    """The origin and unit that bring a signal near 1, so that float32 and the priors suit any."""
    size = max(np.ptp(trace.signal), 0.6 * np.abs(trace.signal).max())
    return float(trace.signal.mean()), float(size or 1.0)


def guess_readout(trace: Trace) -> tuple[float, float]:
    """The level of full coherence, and the signed depth of the deepest dips below it.

    Dips skew a signal towards their side, and it starts coherent and then decays.
    """
    signal = trace.signal - np.median(trace.signal)
    early = trace.tau_us <= np.quantile(trace.tau_us, 0.3)
    lean = signal[early].mean() - 2 * signal.mean()
    low, high = np.quantile(trace.signal, [0.005, 0.9] if lean >= 0 else [0.1, 0.995])
    span = float(high - low) or readout_scale(trace)[1]
    return (float(high), span) if lean >= 0 else (float(low), -span)


def _default_priors(trace: Trace, factors: Sequence[type[Factor]]) -> dict[str, Parameter]:
    origin, unit = readout_scale(trace)
    coupled = np.max(2 * trace.pulses * trace.tau_us) > COUPLED_EVOLUTION_US
    priors = {"offset": Parameter(origin, unit), "amplitude": Parameter(0.0, unit)}
    for kind in factors:
        priors |= zip(kind.names, kind.priors(trace), strict=True)
    noise = (0.02 * unit, 2.5) if trace.noise is None else (float(np.median(trace.noise)), 1.0)
    return priors | {
        "noise": Parameter(*noise, positive=True),
        "dof": Parameter(MILD_DOF, 1.5 if coupled else 0.0, positive=True),
        CORRELATION: Parameter(0.0, 0.3),
        AZIMUTH: Parameter(0.0, 200.0 * trace.tilted),  # on the circle, even to 0.5%
    }


def _prior(name: str, choice: Any, defaults: Sequence[Parameter]) -> np.ndarray:
    """The centre and the spread for each trace, in its own units."""
    if choice is None:
        return np.transpose([default[:2] for default in defaults])
    centre, spread = (
        (choice["centre"], choice["spread"]) if isinstance(choice, dict) else (choice, 0)
    )
    if np.size(centre) not in (1, len(defaults)):
        raise InputError(
            f"{name} has {np.size(centre)} values for {len(defaults)} trace(s). Give one, or one "
            "for each trace. Error bars for each point go in the trace: Trace(..., noise=bars)."
        )
    return np.stack([np.resize(np.asarray(x, float), len(defaults)) for x in (centre, spread)])


class Nuisance(eqx.Module):
    """Offset, amplitude and noise are on the scale of `Observations`."""

    centre: dict[str, Float[Array, " trace"]]
    spread: dict[str, Float[Array, " trace"]]
    origin: Float[Array, " trace"]
    unit: Float[Array, " trace"]
    inferred: tuple[str, ...] = eqx.field(static=True)
    positive: tuple[str, ...] = eqx.field(static=True)
    damp_whole: bool = eqx.field(static=True)  # the paper's decay, which damps the offset too

    @classmethod
    def of(
        cls,
        traces: Sequence[Trace],
        settings: Settings,
        factors: Sequence[type[Factor]],
        correlated: bool,
    ) -> "Nuisance":
        defaults = [_default_priors(trace, factors) for trace in traces]
        choices = {name: getattr(settings, name, None) for name in defaults[0]}
        positive = tuple(name for name, prior in defaults[0].items() if prior.positive)
        if not any(trace.tilted for trace in traces):
            del choices[AZIMUTH]
        if not correlated:
            del choices[CORRELATION]
        if not settings.heavy_tailed:
            choices["dof"] = math.inf
        if settings.fixes("decay_us") and np.isinf(np.asarray(settings.decay_us)).all():
            choices["stretch"] = 1.0
        priors = {n: _prior(n, choice, [d[n] for d in defaults]) for n, choice in choices.items()}
        origin, unit = np.transpose([readout_scale(trace) for trace in traces])
        priors["offset"][0] -= origin
        priors["offset"] /= unit
        priors["amplitude"] /= unit
        priors["noise"][0] /= unit
        priors["dof"][0] = np.minimum(priors["dof"][0], GAUSSIAN_DOF) - LEAST_DOF
        for name in positive:
            priors[name][0] = np.log(np.clip(priors[name][0], 1e-30, 1e30))
        fields = np.array([np.median(trace.field_gauss) for trace in traces])
        priors["field_shift"] = np.outer([0, settings.field_uncertainty_gauss], 1 / fields)
        priors["delay_us"] = np.outer([0, settings.delay_uncertainty_us], np.ones(len(traces)))

        paper = settings.preset == "paper"
        inferred = [name for name, prior in priors.items() if prior[1].any()]
        if settings.heavy_tailed and settings.dof is None and "dof" not in inferred:
            # It is idle, but gives every trace of a batch the same shapes.
            inferred = [name for name in priors if name in (*inferred, "dof")]
        if paper:
            inferred = [PAPER_DECAY] if settings.decay_us is None else []
        centre, spread = ({name: p[row] for name, p in priors.items()} for row in (0, 1))
        return cls(centre, spread, origin, unit, tuple(inferred), positive, paper)  # type: ignore[arg-type]

    @property
    def priors(self) -> dict[str, Distribution]:
        zeros = np.zeros(self.unit.shape)
        return {n: (Uniform if n == PAPER_DECAY else _Standard)(zeros, 1) for n in self.inferred}  # type: ignore[arg-type]

    def unbounded(self, name: str, params: Mapping[str, Array]) -> Float[Array, " trace"]:
        """The value, or its logarithm if it must be positive."""
        if name == "decay_us" and PAPER_DECAY in params:
            return jnp.log(1e3 * params[PAPER_DECAY])
        if name not in params:
            return self.centre[name]
        return self.centre[name] + self.spread[name] * params[name]

    def value(self, name: str, params: Mapping[str, Array]) -> Float[Array, " trace"]:
        value = self.unbounded(name, params)
        if name == "dof":
            # Far beyond this, float32 rounds 1 + χ²/ν to 1, and any bath would fit perfectly.
            return LEAST_DOF + jnp.exp(jnp.minimum(value, math.log(GAUSSIAN_DOF - LEAST_DOF)))
        return jnp.exp(value) if name in self.positive else value

    def rescaled(
        self, params: Mapping[str, Array], factor: Array, shift: Array
    ) -> dict[str, Array]:
        """With the amplitude multiplied and the offset shifted, as far as they are inferred."""
        changes = {"amplitude": (factor - 1) * self.value("amplitude", params), "offset": shift}
        moved = dict(params)
        for name in sorted(changes.keys() & params.keys()):
            moved[name] += changes[name] / jnp.where(self.spread[name] > 0, self.spread[name], 1.0)
        return moved

    def with_noise_below(self, params: Mapping[str, Array], limit: Array) -> dict[str, Array]:
        """With each trace's noise at most `limit`, as far as it is inferred."""
        if "noise" not in params:
            return dict(params)
        spread = jnp.where(self.spread["noise"] > 0, self.spread["noise"], jnp.inf)
        highest = jnp.maximum((jnp.log(limit) - self.centre["noise"]) / spread, -_FARTHEST_Z)
        return {**params, "noise": jnp.minimum(params["noise"], highest)}

    def physical(self, params: Mapping[str, np.ndarray], shape: tuple[int, ...]) -> dict[str, Any]:
        """Every value in the traces' own units, for draws of the given `shape`. On the host."""
        values = {}
        for name, centre in self.centre.items():
            z = np.asarray(params.get(name, np.zeros((*shape, centre.size))), float)
            value = np.asarray(centre + self.spread[name] * z)
            values[name] = np.exp(value) if name in self.positive else value
        if PAPER_DECAY in params:
            values["decay_us"] = 1e3 * np.asarray(params[PAPER_DECAY], float)
        for name in ("offset", "amplitude", "noise"):
            values[name] *= np.asarray(self.unit)
        values["offset"] += np.asarray(self.origin)
        values["dof"] += LEAST_DOF
        values["dof"][values["dof"] > 0.999 * GAUSSIAN_DOF] = np.inf
        values["decay_us"][values["decay_us"] > 1e29] = np.inf
        values["bath_strength"][values["bath_strength"] < 1e-29] = 0.0
        return values

    def coordinates(self, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The inverse of `physical`, for the inferred parameters."""
        params = {}
        for name in self.inferred:
            if name == PAPER_DECAY:
                params[name] = np.clip(1e-3 * values["decay_us"], 1e-9, 1.0)
                continue
            value = values[name] - {"offset": self.origin, "dof": LEAST_DOF}.get(name, 0.0)
            if name in ("offset", "amplitude", "noise"):
                value = value / self.unit
            if name in self.positive:
                value = np.log(np.clip(value, 1e-30, 1e30))
            spread = np.where(self.spread[name] > 0, self.spread[name], np.inf)  # idle: z = 0
            params[name] = np.clip((value - self.centre[name]) / spread, -_FARTHEST_Z, _FARTHEST_Z)
        return params

    def start(
        self, traces: Sequence[Trace], rng: np.random.Generator, replicas: int, rungs: int = 1
    ) -> dict[str, np.ndarray]:
        """Scattered values that suit a bath with no spins in it yet."""
        shape = (replicas, len(traces))
        scattered = {name: rng.normal(_START_Z.get(name, 0), 0.3, shape) for name in self.centre}
        values = self.physical(scattered, (replicas,))
        top, depth = np.transpose([guess_readout(trace) for trace in traces])
        if self.damp_whole:
            values["decay_us"] = rng.uniform(1.0, 1e3, shape)
        if "amplitude" in self.inferred:
            # Some hot replicas start upside down, in case the guess is. With none, one ensemble in
            # six does. Fewer cannot spare a search, and rely on the moves to turn the sign.
            number = np.arange(replicas)[:, None]
            upright = (rng.random(shape) < 0.8) | (number % rungs == 0)
            upright &= (rungs > 1) | ((number + 1) % _ONE_UPSIDE_DOWN_IN > 0)
            top = np.where(upright, top, top - depth)
            values["amplitude"] = np.where(upright, depth, -depth) * rng.uniform(0.5, 1, shape)
        values["offset"] = top - values["amplitude"]
        values["noise"] = np.broadcast_to([trace.signal.std() for trace in traces], shape)
        return self.coordinates(values)
