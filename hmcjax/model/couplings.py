"""The kinds of couplings. Each owns its prior, its moves and the length of its run."""

import abc
from dataclasses import replace

import numpy as np

from hmcjax.mcmc import Categorical, Schedule
from hmcjax.mcmc.engine import Length
from hmcjax.model import schedules
from hmcjax.model.lines import LinePrior
from hmcjax.model.priors import (
    A_PERP_ERROR_FACTOR,
    FREE_SCALE_KHZ,
    ContinuousPrior,
    Orbits,
    SpinPrior,
    TablePrior,
    coupling_limit_khz,
    site_odds,
)
from hmcjax.model.product import CodedProduct, PlainProduct, Product
from hmcjax.model.response import Response, Sample, can_tabulate, orbit_moments, site_rows
from hmcjax.model.schedules import Size
from hmcjax.model.settings import Settings
from hmcjax.model.spin_model import SpinModel
from hmcjax.model.width import Width
from hmcjax.physics.precession import own_frames
from hmcjax.physics.signal import require_tensors
from hmcjax.physics.sites import Sites
from hmcjax.physics.trace import Experiment

BEARINGS = 24  # the members of an orbit that stands for no site, evenly spaced about the axis
# Half of all NV centres have a ¹³C over 250 kHz, which takes about this many sites. Their contact
# coupling makes the point dipole no guide, so they share one broad distribution.
STRONG_SITES = 72
STRONG_SCALE_KHZ = (400.0, 250.0)
LARGEST_STRONG_SHARE = 0.1  # of the prior, which matters for a table of few sites


def _site_frames(sites: Sites) -> np.ndarray:
    return np.vstack(own_frames(require_tensors(sites)))


class Couplings(abc.ABC):
    pinned = False  # to the table: a spin is its site, and draws are summarised by orbit
    on_sites = True  # the draws' `site` indexes the table

    @abc.abstractmethod
    def spin_prior(self, sites: Sites, tilted: bool, lines: LinePrior | None) -> SpinPrior: ...

    @abc.abstractmethod
    def product(self, spins: int) -> Product: ...

    @abc.abstractmethod
    def schedule(
        self, model: SpinModel, sites: Sites, settings: Settings, size: Size
    ) -> Schedule: ...

    @abc.abstractmethod
    def length(self, size: Size, settings: Settings) -> Length: ...

    @abc.abstractmethod
    def rungs(self, size: Size, settings: Settings) -> int: ...

    @abc.abstractmethod
    def width(self, size: Size, settings: Settings) -> Width: ...

    def with_tables(
        self,
        response: Response,
        points: Experiment,
        sites: Sites,
        settings: Settings,
        product: Product,
    ) -> Response:
        """The response with whatever this kind computes ahead."""
        return response


class Table(Couplings):
    """The couplings of the sites, exactly."""

    pinned = True

    def spin_prior(self, sites: Sites, tilted: bool, lines: LinePrior | None) -> SpinPrior:
        frames = _site_frames(sites) if tilted else None
        return TablePrior(Orbits.of_sites(sites), frames, sites.a_par_khz, sites.a_perp_khz)  # type: ignore[arg-type]

    def product(self, spins: int) -> Product:
        return CodedProduct(spins)

    def schedule(self, model: SpinModel, sites: Sites, settings: Settings, size: Size) -> Schedule:
        if settings.preset:
            return schedules.paper_schedule(model, sites, settings)
        return schedules.table_schedule(model, settings)

    def length(self, size: Size, settings: Settings) -> Length:
        return schedules.table_length(size.points, settings)

    def rungs(self, size: Size, settings: Settings) -> int:
        return schedules.rung_count(size.padded, settings)

    def width(self, size: Size, settings: Settings) -> Width:
        return schedules.table_width(settings)

    def with_tables(
        self,
        response: Response,
        points: Experiment,
        sites: Sites,
        settings: Settings,
        product: Product,
    ) -> Response:
        if can_tabulate(sites, len(points), settings, points.tilted):
            response = replace(response, site_rows=site_rows(points, sites, product))  # type: ignore[arg-type]
        if settings.preset:
            return response
        moments = orbit_moments(points, sites)
        return replace(response, orbit_moments=moments, sample=Sample.of(moments))  # type: ignore[arg-type]


class Relaxed(Couplings):
    """Couplings about those of the sites, or strong ones anywhere."""

    def _lattice(self, sites: Sites, tilted: bool) -> tuple[np.ndarray, ...]:
        """By site: odds, orbit, isotope and frame. By orbit: centre and scale."""
        centre = np.stack([sites.orbit_a_par_khz, sites.orbit_a_perp_khz])
        scale = np.outer([1, A_PERP_ERROR_FACTOR], sites.orbit_error_khz)
        frames = _site_frames(sites) if tilted else np.zeros((4, len(sites)))
        return site_odds(sites), sites.orbit, sites.isotope, frames, centre, scale

    def spin_prior(self, sites: Sites, tilted: bool, lines: LinePrior | None) -> SpinPrior:
        lattice = self._lattice(sites, tilted)
        share = min(STRONG_SITES / len(sites), LARGEST_STRONG_SHARE)
        strong = _off_lattice(sites, share, STRONG_SCALE_KHZ, lattice[-1].shape[1])
        parts = (np.concatenate(pair, axis=-1) for pair in zip(lattice, strong, strict=True))
        odds, orbit, isotope, frames, centre, scale = parts
        orbits = Orbits.of(Categorical(odds.size, odds), orbit, isotope.astype(np.int32))
        limit = coupling_limit_khz(sites)
        return ContinuousPrior.of(orbits, frames if tilted else None, centre, scale, limit, lines)

    def product(self, spins: int) -> Product:
        return PlainProduct()

    def schedule(self, model: SpinModel, sites: Sites, settings: Settings, size: Size) -> Schedule:
        return schedules.continuous_schedule(model, settings, size)

    def length(self, size: Size, settings: Settings) -> Length:
        return schedules.continuous_length(size, settings)

    def rungs(self, size: Size, settings: Settings) -> int:
        return 1

    def width(self, size: Size, settings: Settings) -> Width:
        return schedules.continuous_width(size, settings)


class Free(Relaxed):
    """No lattice: each isotope has one broad distribution, beside that of strong spins."""

    on_sites = False

    def _lattice(self, sites: Sites, tilted: bool) -> tuple[np.ndarray, ...]:
        return _off_lattice(sites, 1.0, (FREE_SCALE_KHZ, FREE_SCALE_KHZ), 0)


def _off_lattice(
    sites: Sites, share: float, scale_khz: tuple[float, float], first_orbit: int
) -> tuple[np.ndarray, ...]:
    """For each isotope an orbit about zero coupling, with that share of the isotope's odds."""
    kinds = len(sites.isotopes)
    odds = share * np.bincount(sites.isotope, site_odds(sites), kinds) + 1e-12
    isotope = np.repeat(np.arange(kinds, dtype=np.int32), BEARINGS)
    frames = np.outer([1, 0, 0, 0], 2 * np.pi / BEARINGS * np.arange(isotope.size))
    scale = np.outer(scale_khz, np.ones(kinds))
    return odds[isotope] / BEARINGS, first_orbit + isotope, isotope, frames, 0 * scale, scale


_KINDS = {"table": Table(), "relaxed": Relaxed(), "free": Free()}


def kind_of(name: str) -> Couplings:
    """The kind that the setting `couplings` names."""
    return _KINDS[name]
