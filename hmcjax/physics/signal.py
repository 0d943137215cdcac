"""The noiseless signal of draws, on the host. Predictions, simulations and plans all come here."""

from collections.abc import Callable, Mapping
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

from hmcjax.errors import InputError
from hmcjax.physics.coherence import depth, dip_depths
from hmcjax.physics.factors import FACTORS
from hmcjax.physics.factors.envelope import Envelope
from hmcjax.physics.factors.factor import Setup
from hmcjax.physics.precession import Nucleus, Precession, own_frames
from hmcjax.physics.sites import Sites
from hmcjax.physics.splittings import lines_felt
from hmcjax.physics.trace import Experiment, delayed
from hmcjax.xla import older_emitters

Draws = Mapping[str, np.ndarray]
# The slot variables of a tilted fit: the bearing of `Nucleus`'s axis r, and its `in_plane_khz`.
FRAME_VARIABLES = ("bearing_deg", "a_rr_excess_khz", "a_tt_excess_khz", "a_rt_khz")
# Up to this many dip depths, NumPy finishes before JAX has compiled.
_MOST_ON_HOST = 4_000_000
_SPINS_PER_CALL, _DRAWS_PER_CALL = 16, 25  # one shape for any bath, so one compilation
_SHIFT_NODES = 5


def require_tensors(sites: Sites) -> np.ndarray:
    """The sites' full tensors, which a tilted field needs."""
    if sites.tensor_khz is None:
        raise InputError(
            f"The field is tilted, but {sites.name} has no full hyperfine tensors. Give a table "
            "with Axx, Ayy, Azz, Axy, Axz and Ayz, or leave it out to use the generated lattice."
        )
    return sites.tensor_khz


def frame_draws(tensor_khz: np.ndarray) -> dict[str, np.ndarray]:
    """`FRAME_VARIABLES` of spins with these tensors."""
    bearing, in_plane = own_frames(tensor_khz)
    return dict(zip(FRAME_VARIABLES, (np.degrees(bearing), *in_plane), strict=True))


def _spin_columns(draws: Draws, experiment: Experiment, sites: Sites, trace: int) -> np.ndarray:
    """The fields of `Nucleus`, as (field, draw, slot)."""
    zeros = np.zeros(draws["a_par_khz"].shape)
    if experiment.tilted and "bearing_deg" not in draws and "site" in draws:
        on_site = draws["site"][..., None, None] >= 0
        draws = {**draws, **frame_draws(on_site * require_tensors(sites)[draws["site"]])}
    names = ("a_par_khz", "a_perp_khz", "splitting_hz", "width_hz", *FRAME_VARIABLES)
    columns = np.array([np.nan_to_num(draws.get(name, zeros)) for name in names], float)
    azimuth = draws["azimuth_deg"][:, trace, None] if "azimuth_deg" in draws else 0.0
    columns[4] = np.radians(azimuth - columns[4])
    return columns


def _device_product(precession: Precession, spins: jax.Array, shifts: jax.Array) -> jax.Array:
    def one_draw(inputs: tuple[jax.Array, jax.Array]) -> jax.Array:
        columns, (field_shift, delay_us) = inputs
        *own, rr, tt, rt = columns[:, :, None]
        shifted = precession.shifted(field_shift, 1e-3 * delay_us)
        return 1 - depth(Nucleus(*own, (rr, tt, rt)), shifted)  # type: ignore[call-arg]

    return jnp.prod(jax.lax.map(one_draw, (spins.swapaxes(0, 1), shifts)), axis=1)


@cache
def _compiled_product() -> Callable[..., jax.Array]:
    on_cpu = jax.default_backend() == "cpu"
    return jax.jit(_device_product, compiler_options=older_emitters() if on_cpu else None)


def _product_on_device(precession: Precession, spins: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    _, draws, slots = spins.shape
    spins = np.pad(spins, ((0, 0), (0, 0), (0, -slots % _SPINS_PER_CALL)))
    product, precession = np.ones((draws, precession.tau_ms.size)), jax.device_put(precession)
    for block in np.split(spins, spins.shape[2] // _SPINS_PER_CALL, axis=2):
        filled = np.flatnonzero(block.any(axis=(0, 2)))
        calls = np.resize(filled, (-(-filled.size // _DRAWS_PER_CALL), _DRAWS_PER_CALL))
        if parts := [_compiled_product()(precession, block[:, c], shifts[c]) for c in calls]:
            product[filled] *= np.concatenate(parts)[: filled.size]
    return product


def _product(
    experiment: Experiment,
    sites: Sites,
    gamma: float,
    spins: np.ndarray,
    shifts: np.ndarray,
    share: float,
) -> np.ndarray:
    """∏ M of one isotope. `spins` is (field, draw, slot), with zeros for no spin."""
    _, draws, slots = spins.shape
    lines = max(2, lines_felt(experiment)) if spins[2:4].any() else 1
    most = (
        np.inf if draws == 1 else share * _MOST_ON_HOST / len(experiment) / (4 if lines > 1 else 1)
    )
    # Whole spins are slow to compare, and their A∥ alone may show that they are too many.
    if not np.ptp(shifts, axis=0).any() and np.unique(spins[0]).size <= most:
        distinct, index = np.unique(spins.reshape(len(spins), -1), axis=1, return_inverse=True)
        if distinct.shape[1] <= most:
            a_par, a_perp, splitting, width, azimuth = distinct[:5]
            rows = 1 - dip_depths(
                delayed(experiment, shifts[0, 1], shifts[0, 0]),
                *(a_par, a_perp, gamma, splitting, width),
                azimuth=azimuth,
                in_plane_khz=distinct[5:],
                zero_field_mhz=sites.zero_field_mhz,
            )
            return np.stack([rows[draw].prod(axis=0) for draw in index.reshape(draws, slots)])
    precession = Precession.of(experiment, gamma, lines, sites.zero_field_mhz)
    return _product_on_device(precession, spins, shifts)


def _delay_nodes(experiment: Experiment, shifts: np.ndarray) -> np.ndarray:
    delay = shifts[:, :1] * experiment.tau_us + shifts[:, 1:]
    count = _SHIFT_NODES if np.ptp(shifts, axis=0).any() else 1
    return np.linspace(delay.min(axis=0), delay.max(axis=0), count)


def signals(
    draws: Draws,
    experiment: Experiment,
    sites: Sites,
    trace: int = 0,
    *,
    damp_whole: bool = False,
    coherent: bool = False,
    share: float = 1.0,
) -> np.ndarray:
    """The signal (draw, point) of flat draws, with the nuisance parameters of trace `trace`.

    A factor takes part if the draws hold its parameters. `damp_whole` lets the envelope damp the
    offset too, and `coherent` leaves the offset out. Draws that are a `share` of some just computed
    go the same way as those, and so use what was compiled for them.
    """

    def own(name: str) -> np.ndarray:
        return np.asarray(draws[name], float)[:, trace, None]

    axis = {name: own(name) for name in ("field_shift", "delay_us")}
    shifts = np.hstack(list(axis.values()))
    setup = Setup(experiment, sites, _delay_nodes(experiment, shifts))
    signal, damping = own("amplitude") * np.ones(len(experiment)), 1.0
    for kind in FACTORS:
        if all(name in draws for name in kind.names):
            value = kind.of(setup).value(axis | {name: own(name) for name in kind.names})
            signal = signal * value
            damping = value if damp_whole and kind is Envelope else damping
    spins = _spin_columns(draws, experiment, sites, trace)
    for number, isotope in enumerate(sites.isotopes):
        held = np.isfinite(draws["a_par_khz"]) & (draws["isotope"] == number)
        if held.any():
            first = np.argsort(~held, axis=1, kind="stable")[None, :, : held.sum(axis=1).max()]
            packed = np.take_along_axis(np.where(held, spins, 0.0), first, axis=2)
            gamma = isotope.gamma_khz_per_gauss
            signal *= _product(experiment, sites, gamma, packed, shifts, share)
    return signal if coherent else signal + own("offset") * damping
