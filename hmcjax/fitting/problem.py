"""From traces, sites and settings to what the engine runs, and from its draws to a posterior."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hmcjax.analysis.prediction import sweep_order
from hmcjax.errors import InputError
from hmcjax.fitting.posterior import Posterior
from hmcjax.mcmc import Schedule
from hmcjax.mcmc.engine import Draw, Length, Point, Prior, RunStatistics
from hmcjax.model.couplings import Couplings, kind_of
from hmcjax.model.draws import spin_draws
from hmcjax.model.known import KnownSpins
from hmcjax.model.lines import LinePrior
from hmcjax.model.noise_floor import NoiseFloor
from hmcjax.model.nuisance import AZIMUTH, Nuisance
from hmcjax.model.observations import Observations, padded_length
from hmcjax.model.priors import count_weights, coupling_limit_khz
from hmcjax.model.resolution import Resolution
from hmcjax.model.response import Response
from hmcjax.model.schedules import Size
from hmcjax.model.settings import Settings
from hmcjax.model.spin_model import SpinModel
from hmcjax.model.wasserstein import Wasserstein
from hmcjax.model.width import Width
from hmcjax.physics.factors import FACTORS
from hmcjax.physics.factors.factor import Factor
from hmcjax.physics.signal import require_tensors
from hmcjax.physics.sites import Sites, gammas_of
from hmcjax.physics.splittings import lines_felt
from hmcjax.physics.trace import Experiment, Trace, join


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
    if any(trace.tilted for trace in traces):
        if kind_of(settings.couplings).on_sites:
            require_tensors(sites)
        if settings.preset or settings.known is not None:
            option = "The paper preset" if settings.preset else "A list of known spins"
            raise InputError(
                f"{option} has no full hyperfine tensors, which a tilted field needs. Leave it out."
            )
    if settings.nitrogen in ("14", "15") and not all(trace.spin_one for trace in traces):
        raise InputError(
            f"nitrogen is {settings.nitrogen}, but only an NV centre has one, and its levels are "
            "among -1, 0 and 1. Leave nitrogen out, or check the levels."
        )
    if settings.preset and not np.isfinite(sites.position_ang).all():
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

    @property
    def couplings(self) -> Couplings:
        return kind_of(self.settings.couplings)

    @cached_property
    def experiment(self) -> Experiment:
        return join(self.in_order)

    @property
    def correlated(self) -> bool:
        """Whether residuals carry over between points. A stated noise is taken at its word."""
        settings = self.settings
        if settings.correlation is not None:
            return isinstance(settings.correlation, dict) or bool(np.any(settings.correlation))
        return (
            settings.noise is settings.dof is None
            and settings.heavy_tailed
            and not self.couplings.pinned
        )

    @cached_property
    def in_order(self) -> tuple[Trace, ...]:
        """The traces as the model holds them: by sweep and τ, if that matters."""
        return (
            tuple(trace[sweep_order(trace)] for trace in self.traces)
            if self.correlated
            else self.traces
        )

    @property
    def nitrogen(self) -> str:
        """The host nucleus. Unless told, an NV centre in diamond has ¹⁴N."""
        if self.settings.nitrogen is not None:
            return str(self.settings.nitrogen)
        in_diamond = [kind.name for kind in self.sites.isotopes] == ["13C"]
        is_nv = in_diamond and self.experiment.spin_one
        return "14" if is_nv and not self.couplings.pinned else "none"

    @property
    def splittings(self) -> bool:
        return not self.couplings.pinned and self.settings.splittings is not False

    @property
    def lines(self) -> int:
        """That the kernel computes for each spin."""
        return lines_felt(self.experiment) if self.splittings else 1

    @property
    def factors(self) -> list[type[Factor]]:
        options = vars(self.settings) | {"nitrogen": self.nitrogen}
        return [kind for kind in FACTORS if kind.wanted(options)]

    @property
    def stops_itself(self) -> bool:
        """Whether the run ends on convergence unless told otherwise."""
        return self.settings.draws is None and not self.couplings.pinned

    @cached_property
    def resolution(self) -> Resolution:
        return Resolution.of(self.experiment, gammas_of(self.sites.isotopes))

    @cached_property
    def nuisance(self) -> Nuisance:
        return Nuisance.of(self.traces, self.settings, self.factors, self.correlated)

    @property
    def starting_misfit(self) -> np.ndarray:
        """The RMS residual of each trace as the run starts."""
        return np.array([trace.signal.std() for trace in self.traces])

    def _response(self, product: Any) -> Response:
        """At the padded points, which repeat the last."""
        rows = np.minimum(np.arange(self.padded_points), len(self.experiment) - 1)
        inputs = Experiment(**self.experiment.settings(rows)), self.sites, self.settings
        response = Response.of(*inputs, self.factors, self.lines, self.resolution)
        return self.couplings.with_tables(response, *inputs, product)

    @cached_property
    def model(self) -> SpinModel:
        traces, sites, settings, like = self.in_order, self.sites, self.settings, self.like
        nuisance, lines = self.nuisance, LinePrior.of(sites.isotopes) if self.splittings else None
        known = None if settings.known is None else KnownSpins.of(settings.known, sites, lines)
        scale = np.asarray(nuisance.origin), np.asarray(nuisance.unit)
        data = Observations.of(traces, *scale, self.padded_points, settings.heavy_tailed)
        product = self.couplings.product(settings.capacity + len(settings.known or ()))
        if like is not None and len(like.traces) == len(traces):
            prior = like.model.prior
        else:
            count = count_weights(sites, settings.capacity, settings.count_prior)
            spin = self.couplings.spin_prior(sites, self.experiment.tilted, lines)
            prior = Prior(count, spin, nuisance.priors | (known.priors if known else {}))
        alike = like is not None and self.measured_like(like)
        response = like.model.response if like and alike else self._response(product)
        zeta = settings.wasserstein
        wasserstein = Wasserstein.of(zeta, traces, data, nuisance) if zeta else None
        floor = NoiseFloor.of(nuisance, self.starting_misfit) if self.couplings.pinned else None
        return SpinModel(prior, data, response, nuisance, product, known, wasserstein, floor)

    @cached_property
    def schedule(self) -> Schedule:
        return self.couplings.schedule(self.model, self.sites, self.settings, self.size)

    @cached_property
    def length(self) -> Length:
        return self.couplings.length(self.size, self.settings)

    @property
    def size(self) -> Size:
        return Size(len(self.experiment), self.padded_points, self.resolution)

    @property
    def width(self) -> Width:
        return self.couplings.width(self.size, self.settings)

    @property
    def replicas(self) -> tuple[int, int]:
        """The ensembles, and the rungs of each."""
        return self.length.ensembles, self.couplings.rungs(self.size, self.settings)

    @property
    def form(self) -> tuple[Any, ...]:
        """What problems must share, beside their settings and lengths, to run on one schedule."""
        physics = self.nitrogen, self.lines, self.experiment.tilted, self.resolution.unsigned
        return len(self.traces), *physics, self.size.fine and not self.couplings.pinned

    def start(self, seed: int) -> Point:
        """Empty baths, with a readout that suits the data, for every replica of every ensemble."""
        replicas, rungs = math.prod(self.replicas), self.replicas[1]
        rng = np.random.default_rng([seed, 1])
        point = self.model.start(rng, replicas)
        return point.with_params(**self.nuisance.start(self.traces, rng, replicas, rungs))  # type: ignore

    def spin_draws(self, point: Point, site: Any = None) -> dict[str, np.ndarray]:
        """The slot variables of host points with any leading axes. Known spins come first.

        `site` is what the model recorded, for points whose slots have none.
        """
        slots = point.slots
        site = np.asarray(slots.values.get("site", 0 * slots.rank - 1) if site is None else site)
        return spin_draws(
            self.model, point, site, len(self.sites) if self.couplings.on_sites else 0
        )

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
        if AZIMUTH in nuisance:
            nuisance[AZIMUTH] %= 360
        stated = [None if t.noise is None else float(np.median(t.noise)) for t in self.traces]
        if settings.fixes("noise"):
            stated = nuisance["noise"][0, 0].tolist()
        recorded = settings.as_json() | {
            "known_count": 0 if settings.known is None else len(settings.known),
            "stated_noise": stated,
            "coupling_limit_khz": coupling_limit_khz(self.sites),
        }
        draws = self.spin_draws(late.point, late.extras.get("site")) | nuisance | fit(late)
        return Posterior(
            draws, self.traces, self.sites, recorded, statistics, fit(early), seed, tuple(notes)
        )
