"""The nitrogen of an NV centre, whose dips would otherwise be taken for carbon.

In a perfectly aligned field, under ideal pulses, it cuts none. So their depth is inferred.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hmcjax.physics.coherence import Axes, depth, line_depth
from hmcjax.physics.factors.factor import Factor, Parameter, Setup, Values
from hmcjax.physics.precession import Nucleus, Precession
from hmcjax.physics.trace import Experiment

N14_GAMMA_KHZ_PER_GAUSS, N14_QUADRUPOLE_KHZ, N14_A_PAR_KHZ = 0.3077, 4948.5, 2191.4
N15_GAMMA_KHZ_PER_GAUSS, N15_A_PAR_KHZ, N15_A_TRANSVERSE_KHZ = -0.4316, 3030.0, 3650.0
_WARMING_KHZ = 10.0  # the lines move by up to twice this between 4 K and room temperature
_SIGNS = np.array([[-1.0], [1.0]])  # of γB + m·A∥ in the two lines of ¹⁴N
_TILT_STEPS_DEG = (1e-6, 0.1)


class Nitrogen14(Factor):
    """Each of the spin-1 nucleus's two transitions acts as one more spin-½.

    In level m their frequencies are Q ∓ (γB + m·A∥), plus a shift. The mixing is the transverse
    coupling, for each unit of m, that sets the depth of the dips.
    """

    names = ("n14_shift_1_khz", "n14_mixing_1_khz", "n14_shift_2_khz", "n14_mixing_2_khz")
    smooth = False

    lines: Precession  # (line, point), each about the mean of its two frequencies

    @classmethod
    def wanted(cls, options: Mapping[str, Any]) -> bool:
        return options.get("nitrogen") == "14"

    @classmethod
    def priors(cls, experiment: Experiment) -> tuple[Parameter, ...]:
        return 2 * (Parameter(0.0, _WARMING_KHZ), Parameter(5.0, 1.5, True))

    @classmethod
    def of(cls, setup: Setup) -> "Nitrogen14":
        experiment = setup.experiment
        zeeman = N14_GAMMA_KHZ_PER_GAUSS * experiment.field_gauss
        offset = zeeman + N14_A_PAR_KHZ * experiment.levels.mean(axis=1)
        precession = Precession.of(experiment, -1.0, 1, setup.sites.zero_field_mhz)
        return cls(precession.about(N14_QUADRUPOLE_KHZ + _SIGNS * offset))

    def value(self, values: Values) -> Any:
        own = [values[name] + 0 * self.lines.tau_ms[:1] for name in self.names]
        xp, levels = own[0].__array_namespace__(), self.lines.spin_along
        shift, mixing = (xp.stack(own[first::2], axis=-2) for first in (0, 1))
        hyperfine = [_SIGNS * N14_A_PAR_KHZ * (m - (levels[0] + levels[1]) / 2) for m in levels]
        fields = [(m * mixing, 0.0, shift + a) for m, a in zip(levels, hyperfine, strict=True)]
        lines = self.lines
        if "delay_us" in values:
            lines = lines.shifted(0.0, 1e-3 * (values["delay_us"] + 0 * lines.tau_ms)[..., None, :])
        each = 1 - line_depth(Axes.of(fields, lines.larmor_khz), lines)
        return each[..., 0, :] * each[..., 1, :]


class Nitrogen15(Factor):
    """A spin-½ on the axis. The field's stated tilt, plus a small error, sets its dips' depth."""

    names = ("n15_a_par_khz", "n15_tilt_error_deg")
    smooth = False

    precession: Precession
    across_per_deg: Any  # the change of ⟨S⟩ across the axis with the tilt

    @classmethod
    def wanted(cls, options: Mapping[str, Any]) -> bool:
        return options.get("nitrogen") == "15"

    @classmethod
    def priors(cls, experiment: Experiment) -> tuple[Parameter, ...]:
        return Parameter(N15_A_PAR_KHZ, 2 * _WARMING_KHZ), Parameter(0.0, 1.0)

    @classmethod
    def of(cls, setup: Setup) -> "Nitrogen15":
        settings = setup.experiment.settings()
        inwards = np.where(settings["tilt_deg"] > 45, -1, 1)
        here, nearby = (
            Precession.of(
                Experiment(**settings | {"tilt_deg": settings["tilt_deg"] + inwards * step}),
                N15_GAMMA_KHZ_PER_GAUSS,
                zero_field_mhz=setup.sites.zero_field_mhz,
            )
            for step in _TILT_STEPS_DEG
        )
        change = (nearby.spin_across - here.spin_across) / np.degrees(nearby.tilt - here.tilt)
        return cls(here, change)

    def value(self, values: Values) -> Any:
        a_par, error = (values[name] for name in self.names)
        stated = self.precession
        precession = replace(
            stated,
            tilt=stated.tilt + np.pi / 180 * error,
            spin_across=tuple(
                across + slope * error
                for across, slope in zip(stated.spin_across, self.across_per_deg, strict=True)
            ),
        )
        excess = N15_A_TRANSVERSE_KHZ - a_par
        nucleus = Nucleus(a_par, 0.0, in_plane_khz=(excess, excess, 0.0))
        if "delay_us" in values:
            precession = precession.shifted(0.0, 1e-3 * values["delay_us"])
        return 1 - depth(nucleus, precession)
