"""How a nucleus precesses while the electron is in each of the qubit's two levels.

In level s its precession vector is h_s = −γB + A·⟨S⟩_s, in kHz. Any two levels and any field
differ only in these two vectors.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from hmcjax.physics.trace import Experiment

GAMMA_ELECTRON_MHZ_PER_GAUSS = 2.8025
NV_ZERO_FIELD_MHZ = 2870.0
Vector = tuple[Any, Any, Any]


class Nucleus(NamedTuple):
    """The couplings of one nucleus, or of many: each broadcasts against the points.

    The last two matter only in a tilted field. They use the nucleus's own frame, whose axis r
    points along (A_xz, A_yz).
    """

    a_par_khz: Any
    a_perp_khz: Any
    splitting_hz: Any = 0.0  # between its two lines
    width_hz: Any = 0.0  # the RMS shift about each line
    azimuth: Any = 0.0  # of the field, from r, in radians
    in_plane_khz: Vector = (0.0, 0.0, 0.0)  # A_rr − A∥, A_tt − A∥ and A_rt


def own_frames(tensor_khz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For tensors (..., 3, 3): the bearing of r in radians, and `in_plane_khz` as (3, ...)."""
    bearing = np.arctan2(tensor_khz[..., 1, 2], tensor_khz[..., 0, 2])
    r = np.stack([np.cos(bearing), np.sin(bearing)], axis=-1)
    t = np.stack([-r[..., 1], r[..., 0]], axis=-1)
    block = tensor_khz[..., :2, :2] - tensor_khz[..., 2:, 2:] * np.eye(2)
    pairs = (r, r), (t, t), (r, t)
    return bearing, np.stack([np.einsum("...i,...ij,...j", a, block, b) for a, b in pairs])


def electron_spin(experiment: Experiment, zero_field_mhz: float) -> np.ndarray:
    """⟨S⟩ across and along the defect's axis, as (2, level, point).

    In a tilted field the levels are the eigenstates of D·S_z² + γₑ·B·S for spin 1, each named
    after the m_s that it becomes as the tilt goes to zero.
    """
    spin = np.stack([np.zeros_like(experiment.levels.T), experiment.levels.T])
    if (tilted := np.flatnonzero(experiment.tilt_deg)).size:
        s_x, s_z = (np.eye(3, k=1) + np.eye(3, k=-1)) / np.sqrt(2), np.diag([1.0, 0.0, -1.0])
        zeeman = GAMMA_ELECTRON_MHZ_PER_GAUSS * experiment.field_gauss[tilted, None, None]
        angle = np.radians(experiment.tilt_deg[tilted, None, None])
        field = zeeman * (np.sin(angle) * s_x + np.cos(angle) * s_z)
        states = np.linalg.eigh(zero_field_mhz * s_z**2 + field)[1]
        means = np.einsum("pik,aij,pjk->apk", states, np.stack([s_x, s_z]), states)
        # By energy the order is 0, −1, +1, until −1 crosses 0 at γₑB = D.
        level, crossed = experiment.levels[tilted], zeeman[:, 0] > zero_field_mhz
        order = np.where(level == 1, 2, (level == -1) != crossed)
        spin[:, :, tilted] = np.take_along_axis(means, order[None], axis=2).swapaxes(1, 2)
    return spin


def _shared(values: np.ndarray) -> np.ndarray:
    """A setting that all points share is kept once, which spares the kernel work at each."""
    return values[..., :1] if (values == values[..., :1]).all() else values


class Precession(eqx.Module):
    """What the points of an experiment do to one isotope. Every array has the point as last axis.

    Both vectors are given the sign that makes −γB point along the field.
    """

    tau_ms: Any
    larmor_khz: Any  # |γB|
    larmor_turns: Any  # whole turns removed in float64, so that float32 keeps the phase
    spin_along: Any  # (level, point)
    spin_across: Any  # None in an aligned field, as is `tilt`
    tilt: Any  # in radians
    pulses: Any  # None when every point has `most_pulses`
    most_pulses: int = eqx.field(static=True)
    lines: int = eqx.field(static=True)  # that stand for a split spin: 1, 2 or 4

    @classmethod
    def of(
        cls,
        experiment: Experiment,
        gamma_khz_per_gauss: float,
        lines: int = 1,
        zero_field_mhz: float = NV_ZERO_FIELD_MHZ,
    ) -> "Precession":
        spin = -np.sign(gamma_khz_per_gauss) * electron_spin(experiment, zero_field_mhz)
        tilted = experiment.tilted
        return cls(
            tau_ms=experiment.tau_us * 1e-3,
            larmor_khz=None,
            larmor_turns=None,
            spin_along=_shared(spin[1]),
            spin_across=_shared(spin[0]) if tilted else None,
            tilt=_shared(np.radians(experiment.tilt_deg)) if tilted else None,
            pulses=experiment.pulses if np.ptp(experiment.pulses) else None,
            most_pulses=int(experiment.pulses.max()),
            lines=lines,
        ).about(abs(gamma_khz_per_gauss) * experiment.field_gauss)

    def about(self, frequency_khz: np.ndarray) -> "Precession":
        """The same with another frequency in place of |γB|. On the host."""
        turns = frequency_khz * self.tau_ms
        return replace(
            self, larmor_khz=_shared(frequency_khz), larmor_turns=turns - np.round(turns)
        )

    def shifted(self, field_shift: Any, delay_ms: Any) -> "Precession":
        """The same at a field of B·(1 + field_shift) and at τ + delay."""
        gained = self.larmor_khz * (field_shift * (self.tau_ms + delay_ms) + delay_ms)
        return replace(
            self,
            tau_ms=self.tau_ms + delay_ms,
            larmor_khz=self.larmor_khz * (1 + field_shift),
            larmor_turns=self.larmor_turns + gained,
        )

    def hyperfine_fields(self, nucleus: Nucleus) -> list[Vector]:
        """A·⟨S⟩ in each level: two components across the field, and then the one along it."""
        a_par, a_perp = nucleus.a_par_khz, nucleus.a_perp_khz
        if self.tilt is None:
            return [(along * a_perp, 0.0, along * a_par) for along in self.spin_along]
        xp = (self.tilt + nucleus.azimuth).__array_namespace__()
        cos, sin = xp.cos(nucleus.azimuth), xp.sin(nucleus.azimuth)
        cos_tilt, sin_tilt = xp.cos(self.tilt), xp.sin(self.tilt)
        rr, tt, rt = nucleus.in_plane_khz
        fields = []
        for across, along in zip(self.spin_across, self.spin_along, strict=True):
            r = across * ((a_par + rr) * cos + rt * sin) + along * a_perp
            t = across * ((a_par + tt) * sin + rt * cos)
            z = across * a_perp * cos + along * a_par
            x, y = r * cos + t * sin, t * cos - r * sin
            fields.append((x * cos_tilt - z * sin_tilt, y, x * sin_tilt + z * cos_tilt))
        return fields
