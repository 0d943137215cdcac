"""What each study varies. A case that two studies share is fitted once."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import hmcjax
from benchmarks.peers.spin_problem import PAPER_RADIUS_ANG, PAPER_VARIANCE
from benchmarks.simulations import (
    FIELD_GAUSS,
    LONGEST_TAU_US,
    NOISE,
    POINTS,
    PULSES,
    QUICK_POINTS,
    simulated_trace,
)

SAMPLERS = {
    "paper": "paper preset",
    "default": "default, table",
    "relaxed": "default, relaxed",
}
DECAY_US = 100.0  # the paper does not give its simulated λ


@dataclass(frozen=True)
class Case:
    """A measurement and the sampler that fits it. The defaults are the paper's."""

    sampler: str
    points: int = POINTS
    longest_tau_us: float = LONGEST_TAU_US
    pulses: int = PULSES
    field_gauss: float = FIELD_GAUSS
    noise: float = NOISE
    perturb_khz: float = 0.0
    variance: float = PAPER_VARIANCE
    radius_ang: float = PAPER_RADIUS_ANG
    decay_us: float = math.inf

    @property
    def name(self) -> str:
        return " ".join(f"{name}={value}" for name, value in vars(self).items())

    def trace(self, bath: hmcjax.Bath, seed: int, quick: bool) -> hmcjax.Trace:
        """Each sampler gets the decay of its own model. Quick traces all compile as one shape."""
        trace = simulated_trace(
            bath,
            seed,
            points=min(self.points, QUICK_POINTS) if quick else self.points,
            longest_tau_us=self.longest_tau_us,
            pulses=PULSES if quick else self.pulses,
            field_gauss=self.field_gauss,
            noise=self.noise,
            decay_us=self.decay_us,
        )
        if self.sampler != "paper":
            return trace
        # The paper damps the offset of ½ too.
        signal = trace.signal + 0.5 * np.expm1(-trace.tau_us / self.decay_us)
        return hmcjax.Trace(trace.tau_us, signal, pulses=trace.pulses, field_gauss=self.field_gauss)

    def settings(self) -> dict[str, Any]:
        """The default is told the real noise, and infers the readout, decay and distant bath."""
        if self.sampler == "paper":
            return {
                "preset": "paper",
                "noise": self.variance**0.5,
                "walk_radius_ang": self.radius_ang,
            }
        return {
            "couplings": "table" if self.sampler == "default" else "relaxed",
            "noise": self.noise,
        }


def _only_for_paper(case: Case, **changes: float) -> Case:
    """The default has neither σ² nor a radius, so its one case stands beside every value."""
    return replace(case, **changes) if case.sampler == "paper" else case


def _dense(case: Case, pulses: int) -> Case:
    """The paper gives no range of τ. These are 4 ns apart, as in published traces of that size."""
    return replace(case, points=15_000, longest_tau_us=60.0, pulses=pulses, field_gauss=404.0)


@dataclass(frozen=True)
class Study:
    axis: str
    values: tuple[float, ...]
    vary: Callable[[Case, Any], Case]
    samplers: tuple[str, ...] = ("paper", "default")

    def case(self, sampler: str, value: float) -> Case:
        return self.vary(Case(sampler), value)


# Those that share the default's compiled shape come first, and the costliest last.
STUDIES = {
    "noise": Study("noise", (1e-6, NOISE, 0.03, 0.1, 0.25, 0.5), lambda c, x: replace(c, noise=x)),
    "variance": Study(
        "σ² of the paper preset",
        (NOISE**2, 1e-4, 0.001, 0.01, PAPER_VARIANCE, 1.0),
        # The preset's λ is at most 1 ms, so with no decay a small σ² would only show that misfit.
        lambda c, x: _only_for_paper(replace(c, decay_us=DECAY_US), variance=x),
    ),
    "radius": Study(
        "radius of the preset's walk (Å)",
        (1.6, PAPER_RADIUS_ANG, 10.0),
        lambda c, x: _only_for_paper(c, radius_ang=x),
    ),
    "points": Study("points", (25, 50, 100, POINTS, 500, 1000), lambda c, x: replace(c, points=x)),
    "decay-noise": Study(
        "noise", (NOISE, 0.03, 0.25), lambda c, x: replace(c, noise=x, decay_us=DECAY_US)
    ),
    "decay-points": Study(
        "points", (25, POINTS, 1000), lambda c, x: replace(c, points=x, decay_us=DECAY_US)
    ),
    "perturbed": Study(
        "couplings off the table (kHz)",
        (2.5, 1.0, 0.0, 5.0),
        lambda c, x: replace(c, perturb_khz=x),
        tuple(SAMPLERS),
    ),
    "dense": Study("pulses (15,000 points, 404 G)", (32, 256), _dense),
}
