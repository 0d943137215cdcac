"""From traces, sites and settings to what the engine runs, and from its draws to a posterior."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hmcjax.errors import InputError
from hmcjax.fitting.posterior import Posterior
from hmcjax.mcmc.chunk import Draw
from hmcjax.mcmc.distributions import Normal
from hmcjax.mcmc.prior import Prior
from hmcjax.mcmc.run import Length
from hmcjax.mcmc.schedule import Schedule
from hmcjax.mcmc.state import Point
from hmcjax.mcmc.statistics import RunStatistics
from hmcjax.model.noise_floor import NoiseFloor
from hmcjax.model.nuisance import Nuisance
from hmcjax.model.observations import Observations, padded_length
from hmcjax.model.priors import count_weights, coupling_limit_khz, spin_prior
from hmcjax.model.response import Response
from hmcjax.model.schedules import default_schedule, paper_schedule, run_length
from hmcjax.model.settings import Settings
from hmcjax.model.spin_model import KNOWN, KnownSpins, SpinModel
from hmcjax.model.wasserstein import Wasserstein
from hmcjax.physics.sites import Sites, find_isotope
from hmcjax.physics.trace import Trace, join


def _known_spins(settings: Settings, sites: Sites) -> KnownSpins | None:
    if (known := settings.known) is None:
        return None
    kinds = [find_isotope(kind.name, sites.isotopes) for kind in known.isotopes]
    isotope = np.array([sites.isotopes.index(kind) for kind in kinds])[known.isotope]
    errors = [np.zeros(len(known)) if e is None else e for e in (known.a_par_err, known.a_perp_err)]
    centre = np.stack([known.a_par_khz, known.a_perp_khz], axis=1)
    return KnownSpins(centre, np.nan_to_num(np.stack(errors, axis=1)), isotope)  # type: ignore


def _check(traces: Sequence[Trace], sites: Sites, settings: Settings) -> None:
    if not traces:
        raise InputError("There is no trace to fit. Give at least one.")
    for trace in traces:
        if not isinstance(trace, Trace):
            raise InputError(
                f"A trace is a {type(trace).__name__}. Make one with read_trace(source, "
                "pulses=..., field_gauss=...) or Trace(tau_us, signal, ...)."
            )
        if not trace.tau_us.any():
            raise InputError(f"Every τ of {trace.name} is 0. Check which column holds τ.")
        if np.ptp(trace.signal) == 0 and not settings.fixes("noise"):
            raise InputError(
                f"The signal of {trace.name} is constant, so its noise cannot be inferred. Check "
                "which column holds the signal, or give noise."
            )
        if settings.field_uncertainty_gauss > 0.1 * trace.field_gauss.min():
            raise InputError(
                f"field_uncertainty_gauss is {settings.field_uncertainty_gauss:g}, over a tenth "
                f"of the field of {trace.name}. Give the standard deviation in gauss."
            )
    if not isinstance(sites, Sites):
        raise InputError(f"sites is a {type(sites).__name__}. Read a table with read_sites(file).")
    if settings.preset == "paper" and not np.isfinite(sites.position_ang).all():
        raise InputError(
            f"The paper preset walks between nearby sites, but {sites.name} lacks positions. "
            "Add x, y and z to the table, or leave the preset out."
        )


@dataclass(frozen=True, eq=False)
class Problem:
    """One defect to fit. Making it only checks the input: tables are built on first use.

    For a batch, `points` is the common padded length, and `like` is a problem with the same sites
    and settings. Its prior is reused, and its tables too if its traces were measured alike.
    """

    traces: tuple[Trace, ...]
    sites: Sites
    settings: Settings
    points: int | None = None
    like: "Problem | None" = None

    def __post_init__(self) -> None:
        _check(self.traces, self.sites, self.settings)

    @property
    def padded_points(self) -> int:
        return self.points or padded_length(sum(len(trace) for trace in self.traces))

    def measured_like(self, other: "Problem") -> bool:
        own, theirs = join(self.traces), join(other.traces)
        same = (np.array_equal(value, vars(theirs)[name]) for name, value in vars(own).items())
        return self.padded_points == other.padded_points and all(same)

    @cached_property
    def nuisance(self) -> Nuisance:
        return Nuisance.of(self.traces, self.settings)

    @property
    def starting_misfit(self) -> np.ndarray:
        """The RMS residual of each trace as the run starts."""
        return np.array([trace.signal.std() for trace in self.traces])

    @cached_property
    def model(self) -> SpinModel:
        traces, sites, settings, like = self.traces, self.sites, self.settings, self.like
        nuisance, known = self.nuisance, _known_spins(settings, sites)
        scale = np.asarray(nuisance.origin), np.asarray(nuisance.unit)
        data = Observations.of(traces, *scale, self.padded_points, settings.heavy_tailed)
        if like is not None and len(like.traces) == len(traces):
            prior = like.model.prior
        else:
            params = nuisance.priors
            if known is not None and known.spread.any():
                params[KNOWN] = Normal(np.zeros(known.centre.shape), 1)
            count = count_weights(sites, settings.capacity, settings.count_prior)
            prior = Prior(count, spin_prior(sites, settings.couplings), params)
        if like is not None and self.measured_like(like):
            response = like.model.response
        else:
            response = Response.of(join(traces), self.padded_points, sites, settings)
        zeta = settings.wasserstein
        wasserstein = Wasserstein.of(zeta, traces, data, nuisance) if zeta else None
        floor = NoiseFloor.of(nuisance, self.starting_misfit)
        return SpinModel(prior, data, response, nuisance, known, wasserstein, floor)

    @cached_property
    def schedule(self) -> Schedule:
        if self.settings.preset == "paper":
            return paper_schedule(self.model, self.sites, self.settings)
        return default_schedule(self.model, self.settings)

    @cached_property
    def length(self) -> Length:
        return run_length(self.traces, self.sites, self.settings)

    def start(self, seed: int) -> Point:
        """Empty baths, with a readout that suits the data, for every replica of every ensemble."""
        replicas = self.length.ensembles * self.schedule.ladder.initial_betas().size
        rng = np.random.default_rng([seed, 1])
        point = self.model.start(rng, replicas)
        return point.with_params(**self.nuisance.start(self.traces, rng, replicas))  # type: ignore

    def spin_draws(self, point: Point) -> dict[str, np.ndarray]:
        """The slot variables of host points with any leading axes. Known spins come first."""
        slots, known = point.slots, self.model.known
        held, site = np.asarray(slots.mask), np.asarray(slots["site"])
        isotope = np.asarray(self.model.spin.isotope(slots.values))
        a_par, a_perp = self.model.spin.couplings(slots.values)
        on_site = held & (self.settings.couplings != "free")
        draws = {
            "a_par_khz": np.where(held, a_par, np.nan).astype(float),
            "a_perp_khz": np.where(held, a_perp, np.nan).astype(float),
            "site": np.where(on_site, site, -1).astype(np.int32),
            "isotope": np.where(held, isotope, 0).astype(np.int32),
        }
        if known is not None:
            shape = (*held.shape[:-1], known.isotope.size)
            couplings = known.couplings(point.params)
            own: tuple[Any, ...] = couplings[..., 0], np.abs(couplings[..., 1]), -1, known.isotope
            for (name, rest), first in zip(draws.items(), own, strict=True):
                first = np.broadcast_to(first, shape).astype(rest.dtype)
                draws[name] = np.concatenate([first, rest], axis=-1)
        return {"k": np.isfinite(draws["a_par_khz"]).sum(axis=-1, dtype=np.int32), **draws}

    def posterior(
        self, result: tuple[Draw, Draw, RunStatistics], seed: int, notes: Sequence[str] = ()
    ) -> Posterior:
        """`result` is this problem's entry of `Run.results`."""
        (early, late, statistics), settings = result, self.settings

        def fit(draw: Draw) -> dict[str, np.ndarray]:
            return {
                "log_likelihood": np.asarray(draw.log_likelihood[..., 0], float),
                "rms_residual": np.asarray(draw.extras["rms_residual"], float),
            }

        nuisance = self.nuisance.physical(late.point.params, late.point.slots.count.shape)  # type: ignore
        stated = [None if t.noise is None else float(np.median(t.noise)) for t in self.traces]
        if settings.fixes("noise"):
            stated = nuisance["noise"][0, 0].tolist()
        recorded = settings.as_json() | {
            "known_count": 0 if settings.known is None else len(settings.known),
            "stated_noise": stated,
            "coupling_limit_khz": coupling_limit_khz(self.sites),
        }
        draws = self.spin_draws(late.point) | nuisance | fit(late)
        return Posterior(
            draws, self.traces, self.sites, recorded, statistics, fit(early), seed, tuple(notes)
        )
