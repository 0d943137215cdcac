"""Where one more spin would have been noticed."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hmcjax.analysis.prediction import drawn_signals, fitted_signals, relative_bars
from hmcjax.analysis.record import FitRecord
from hmcjax.errors import InputError
from hmcjax.physics.background import bath_depth
from hmcjax.physics.coherence import dip_depths
from hmcjax.physics.sites import Isotope, column, find_isotope

if TYPE_CHECKING:
    import xarray as xr

NOTICED_FROM = 25.0
_DRAWS = 32
_BLOCK_DEPTHS = 2**21
_MOST_CELLS = 4_000_000


class Chart(NamedTuple):
    """Δχ² as (A⊥, A∥), with the values along those axes."""

    delta_chi_squared: np.ndarray
    a_par_khz: np.ndarray
    a_perp_khz: np.ndarray
    isotope: str


def _sensitivity(posterior: FitRecord, index: int) -> tuple[np.ndarray, np.ndarray]:
    """What a full dip is worth at each point, in σ, and the changes that nuisances can imitate."""
    trace, bars = posterior.traces[index], relative_bars(posterior.traces[index])
    own = {
        name: posterior.draws[name][..., index]
        for name in ("noise", "dof", "stretch", "offset", "amplitude", "decay_us", "bath_strength")
    }
    noise, dof = np.median(own["noise"]), np.median(own["dof"])
    if np.isfinite(dof):
        noise *= np.sqrt((dof + 3) / (dof + 1))  # the information of a Student-t point
    # A stated noise that the fit does not reach would promise too much.
    misfit = 1.4826 * np.median(np.abs(trace.signal - fitted_signals(posterior)[index].mean) / bars)
    sigma = max(noise, misfit) * bars
    coherent = drawn_signals(posterior, trace, index, _DRAWS, coherent=True).mean(axis=0)
    shapes = {
        "offset": np.ones(len(trace)),
        "amplitude": coherent,
        "decay_us": coherent * (trace.tau_us / (trace.tau_us.max() or 1)) ** own["stretch"].mean(),
        "bath_strength": coherent * bath_depth(posterior.sites, trace),
    }
    fitted = np.array([(own[name] != own[name].flat[0]).any() for name in shapes])
    basis, size, _ = np.linalg.svd(
        (np.stack(list(shapes.values())) * fitted[:, None] / sigma).T, False
    )
    return coherent / sigma, basis[:, size > 1e-9 * size[0]]


def chart(
    posterior: FitRecord,
    a_par_khz: ArrayLike | None,
    a_perp_khz: ArrayLike | None,
    isotope: Isotope | str | None,
) -> Chart:
    """Σ (signal · dip depth / σ)², less the part that fitted nuisance parameters would absorb."""
    kinds, limit = posterior.sites.isotopes, posterior.settings.get("coupling_limit_khz") or 250.0
    kind = kinds[0] if isotope is None else find_isotope(isotope, kinds)
    if a_par_khz is None:
        a_par_khz = 10 * np.sinh(np.linspace(-1, 1, 91) * np.arcsinh(limit / 10))
    if a_perp_khz is None:
        a_perp_khz = np.geomspace(limit / 500, limit, 28)
    a_par, a_perp = column("a_par_khz", a_par_khz), column("a_perp_khz", a_perp_khz)
    if not 0 < a_par.size * a_perp.size <= _MOST_CELLS:
        raise InputError(
            f"a_par_khz and a_perp_khz have {a_par.size:,} and {a_perp.size:,} values. They are "
            f"the two axes of a grid, which needs from 1 to {_MOST_CELLS:,} cells."
        )
    grid = np.reshape(np.meshgrid(a_par, a_perp), (2, -1))
    total = np.zeros(grid.shape[1])
    for index, trace in enumerate(posterior.traces):
        worth, absorbed = _sensitivity(posterior, index)
        step = max(1, _BLOCK_DEPTHS // len(trace))
        for start in range(0, total.size, step):
            along, across = grid[:, start : start + step]
            change = dip_depths(trace, along, across, kind.gamma_khz_per_gauss) * worth
            change -= change @ absorbed @ absorbed.T
            total[start : start + step] += (change**2).sum(axis=1)
    return Chart(total.reshape(a_perp.size, a_par.size), a_par, a_perp, kind.name)


def detectability(
    posterior: FitRecord,
    a_par_khz: ArrayLike | None,
    a_perp_khz: ArrayLike | None,
    isotope: Isotope | str | None,
) -> "xr.DataArray":
    """`chart` as a labelled array. A fit needs xarray for nothing else, so it is loaded here."""
    import xarray as xr

    values, a_par, a_perp, name = chart(posterior, a_par_khz, a_perp_khz, isotope)
    return xr.DataArray(
        values,
        coords={"a_perp_khz": a_perp, "a_par_khz": a_par},
        dims=("a_perp_khz", "a_par_khz"),
        name="delta_chi_squared",
        attrs={"isotope": name, "noticed_from": NOTICED_FROM},
    )
