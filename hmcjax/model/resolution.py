"""The scale of an experiment's dips, and the coordinates in which their ridges are straight."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hmcjax.physics.trace import Experiment

COARSEST_CELL_KHZ = (3.0, 5.0)  # couplings further apart than this are never one spin
_WIDEST_DIP_KHZ = 40.0  # the scale of the prior: broader dips do not call for longer steps
_FARTHEST_CENTRE = 8  # in Larmor frequencies; it stands for infinity with levels ±m
_HALF_WIDTH = 0.55  # of a weak spin's dip in A∥, in units of 1 / Nτ


class Resolution(eqx.Module):
    """For each isotope, at the points that carry the information.

    A dip stays in place on a circle in (A∥, A⊥): with levels 0 and −1 it is the one of constant
    precession frequency, about A∥ = −γB. Moves work in the `detuning`, which is the circle's
    radius less that of no coupling, and in the `arc`, which is the angle times that radius.
    For a weak spin these are nearly ±A∥ and A⊥.
    """

    dip_khz: Float[Array, "isotope 2"]  # the change of detuning and of arc that reshapes a dip
    radius_khz: Float[Array, " isotope"]
    sign: Float[Array, " isotope"]  # of A∥ in the detuning
    drift_khz: Float[Array, " isotope"]  # the change of A∥ that mimics a doubling of the field
    line_khz_per_hz: float  # a spin's lines lie at this many times ±splitting in detuning
    alias_khz: float  # radii this far apart look alike at the usual step of τ
    tau_us: float
    pulses: float
    duration_ms: float  # 2Nτ
    unsigned: bool = eqx.field(static=True)  # levels ±m, which lose the sign of A∥

    @classmethod
    def of(cls, experiment: Experiment, gammas: np.ndarray) -> "Resolution":
        half_duration_ms = 1e-3 * experiment.pulses * experiment.tau_us
        weight = half_duration_ms**2 / np.sum(half_duration_ms**2)
        half_ms, levels = np.sqrt(weight @ half_duration_ms**2), experiment.levels
        larmor = np.abs(gammas) * (weight @ experiment.field_gauss)
        squares = weight @ np.sum(levels**2, axis=1)
        slope = max(weight @ np.abs(levels.sum(axis=1)), 1e-3)
        radius = larmor * (slope / squares if slope > 0.1 else _FARTHEST_CENTRE)
        turning = experiment.pulses * np.abs(levels[:, 1] - levels[:, 0])
        across = np.abs(gammas) * (weight @ (experiment.field_gauss / turning))
        along = np.full(gammas.size, _HALF_WIDTH / (half_ms * slope))
        sign = np.sign(gammas) * (-1 if weight @ experiment.transition > 0 else 1)
        steps = np.diff(np.unique(experiment.tau_us))
        step_us = np.median(steps) if steps.size else experiment.tau_us[0]
        return cls(
            np.minimum(np.stack([along, across], axis=1), _WIDEST_DIP_KHZ),  # type: ignore[arg-type]
            radius,
            sign,
            2 * sign * larmor / max(slope, 1.0),
            1e-3 / max(slope, 1.0),
            float(1e3 / (step_us * np.abs(levels).max())),
            float(weight @ experiment.tau_us),
            float(weight @ experiment.pulses),
            float(2 * half_ms),
            not levels.sum(axis=1).any(),
        )

    @property
    def cell_khz(self) -> Float[Array, "isotope 2"]:
        """`dip_khz`, but no coarser than the couplings of one spin."""
        return self.dip_khz.__array_namespace__().minimum(self.dip_khz, np.array(COARSEST_CELL_KHZ))

    def straighten(self, a_par: Array, a_perp: Array, isotope: Array) -> tuple[Array, Array]:
        """The detuning and the arc."""
        radius, along = self.radius_khz[isotope], self.sign[isotope] * a_par
        excess = along * (2 * radius + along) + a_perp**2
        detuning = excess / (jnp.sqrt((radius + along) ** 2 + a_perp**2) + radius)
        return detuning, radius * jnp.arctan2(a_perp, radius + along)

    def couplings(self, detuning: Array, arc: Array, isotope: Array) -> tuple[Array, Array]:
        """The inverse of `straighten`."""
        radius = self.radius_khz[isotope]
        sine, cosine = jnp.sin(0.5 * arc / radius), jnp.cos(0.5 * arc / radius)
        along = detuning - 2 * (radius + detuning) * sine**2
        return self.sign[isotope] * along, 2 * (radius + detuning) * sine * cosine

    def log_area(self, detuning: Array, arc: Array, isotope: Array) -> Array:
        """The log Jacobian of `couplings`, which is −inf outside its range."""
        radius = self.radius_khz[isotope]
        inside = (detuning > -radius) & (arc >= 0) & (arc <= jnp.pi * radius)
        return jnp.where(inside, jnp.log(jnp.abs(1 + detuning / radius)), -jnp.inf)

    def drift(self, field_shift: Array, delay_us: Array, isotope: Array) -> Array:
        """The change of A∥ that moves a dip as far as these errors of field and timing do."""
        return self.drift_khz[isotope] * jnp.mean(field_shift + delay_us / self.tau_us)
