"""`design`: from a posterior, or from sites alone, to a plan."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from hmcjax.analysis.record import FitRecord
from hmcjax.errors import InputError
from hmcjax.mcmc.engine import require_whole
from hmcjax.physics.lattices import diamond
from hmcjax.physics.sites import Sites
from hmcjax.planning.belief import Belief
from hmcjax.planning.cautions import budget_cautions, decay_cautions, model_cautions
from hmcjax.planning.limits import Limits, require_positive
from hmcjax.planning.plan import Plan
from hmcjax.planning.search import choose_points
from hmcjax.planning.separation import expected_bits


def _check_signal(noise: float | None, decay_us: float | None, stretch: float | None) -> None:
    if noise is not None:
        require_positive("noise", noise, "the standard deviation of a new point")
    if decay_us is not None:
        require_positive("decay_us", decay_us, "the 1/e time in τ, or inf", infinite=True)
    if stretch is not None:
        require_positive("stretch", stretch, "the exponent of the decay")
        if decay_us is None:
            raise InputError("stretch is the exponent of a stated decay. Give decay_us as well.")


def _check_source(source: object, trace: int | None) -> None:
    if not isinstance(source, FitRecord | Sites | None):
        raise InputError(
            f"The source of a design is a {type(source).__name__}. Give a posterior from recover() "
            "or load(folder), or Sites to plan before any data."
        )
    if trace is not None:
        require_whole("trace", trace, 0)
        count = len(source.traces) if isinstance(source, FitRecord) else 0
        if trace >= count:
            raise InputError(
                f"trace is {trace}, but there are {count} fitted trace(s), counted from 0. Leave "
                "it out, or name one of them."
            )


def design(
    source: FitRecord | Sites | None = None,
    *,
    fields_gauss: ArrayLike,
    pulses: ArrayLike,
    max_tau_us: float,
    points: int | None = None,
    hours: float | None = None,
    repetitions: int = 1_000_000,
    overhead_us: float = 5.0,
    min_tau_us: float = 0.1,
    tau_step_us: float = 0.001,
    noise: float | None = None,
    decay_us: float | None = None,
    stretch: float | None = None,
    transition: int | None = None,
    levels: ArrayLike | None = None,
    tilt_deg: float | None = None,
    trace: int | None = None,
    seed: int = 0,
) -> Plan:
    """Choose the τ, pulses and fields that should teach the most about the spins.

    Args:
        source: A posterior or, before any data, the sites. By default, `diamond()`.
        fields_gauss: The fields that the lab can set.
        pulses: The numbers of π pulses that it can apply.
        max_tau_us: The longest τ, which is half the spacing between pulses.
        points: The number of points. With `hours` as well, the most.
        hours: The most lab time. A point takes repetitions · (2Nτ + overhead_us).
        repetitions: How often each point is repeated to reach `noise`.
        overhead_us: The time to prepare and read out once.
        min_tau_us: The shortest τ.
        tau_step_us: Every τ is a multiple of this.
        noise: The standard deviation of a new point, on the scale of the fitted trace. By default
            the fitted noise or, before any data, 0.02 of P_x.
        decay_us: The envelope's 1/e time in τ. By default, the posterior's draws of it.
        stretch: The exponent that goes with `decay_us`. By default 1.
        transition: The m_s that pairs with 0. By default the fitted trace's levels, or -1.
        levels: In place of `transition`, the m_s of any two electron levels, such as (0.5, 1.5).
        tilt_deg: The field's angle to the defect's axis. By default the fitted trace's, or 0.
        trace: The fitted trace that the new one will resemble in readout, noise and decay, counted
            from 0. By default the last.
        seed: The same seed gives the same plan.

    Returns:
        The plan. Its `table()` and `save(path)` give the points, and `warnings` its caveats.

    Raises:
        InputError: For limits that allow no point, or a tilt with sites that have no tensors.

    Example:
        >>> sites = Sites.from_couplings([-40, 25, 70], [30, 45, 20])
        >>> plan = design(sites, points=20, fields_gauss=400, pulses=[8, 16], max_tau_us=10)
        >>> plan.table().shape
        (20, 3)
    """
    require_whole("seed", seed, 0)
    _check_source(source, trace)
    _check_signal(noise, decay_us, stretch)
    if isinstance(source, FitRecord):
        trace = len(source.traces) - 1 if trace is None else trace
        fitted = source.traces[trace]
        levels = fitted.levels[-1] if levels is None and transition is None else levels
        tilt_deg = float(fitted.tilt_deg[-1]) if tilt_deg is None else tilt_deg
    qubit = -1 if transition is None else transition, levels, 0.0 if tilt_deg is None else tilt_deg
    delays = min_tau_us, max_tau_us, tau_step_us
    limits = Limits(points, hours, fields_gauss, pulses, *qubit, *delays, repetitions, overhead_us)

    random, cautions = np.random.default_rng(seed), []
    if isinstance(source, FitRecord):
        belief = Belief.of_posterior(source, trace or 0, random, bool(tilt_deg))
    else:
        belief = Belief.of_sites(diamond() if source is None else source, random, bool(tilt_deg))
        if decay_us is None:
            cautions.append(
                "With no data the decay is unknown, so the plan assumes none and may favour long τ "
                "too much. Give the decay time, even roughly."
            )
    if noise is not None:
        belief = replace(belief, noise=float(noise))
    if decay_us is not None:
        belief = replace(belief, decay_us=np.array([decay_us]), stretch=np.array([stretch or 1]))

    chosen = choose_points(belief, limits, random)
    unknown, gain = expected_bits(belief, chosen)
    cautions += model_cautions(chosen, belief.sites) + decay_cautions(chosen, belief)
    cautions += budget_cautions(chosen, limits, gain / unknown)
    return Plan(
        chosen.tau_us,
        chosen.pulses,
        chosen.field_gauss,
        transition=int(chosen.transition[0]),
        expected_gain_bits=gain,
        uncertainty_bits=unknown,
        hours=limits.lab_hours(limits.duration_us(chosen)),
        repetitions=repetitions,
        noise=belief.noise,
        warnings=tuple(cautions),
        levels=tuple(chosen.levels[0].tolist()),
        tilt_deg=float(chosen.tilt_deg[0]),
    )
