"""`hmcjax demo`: simulate a bath, recover it, and show recovered against true."""

import argparse
import math
from typing import Any

import numpy as np

from hmcjax.analysis.reference import compare
from hmcjax.commands import fit_options
from hmcjax.fitting.posterior import Posterior
from hmcjax.fitting.recover import pose, solve
from hmcjax.physics.known import ReferenceSpins
from hmcjax.physics.lattices import diamond
from hmcjax.physics.simulate import PAPER_TAU_US, Bath, random_bath, simulate

_SPINS, _PULSES, _FIELD_GAUSS, _NOISE = 8, 16, 311, 0.002
_MIN_KHZ = 20  # this measurement cannot tell weaker spins apart
_SAME_KHZ = 0.1


def add_parser(subparsers: Any) -> None:
    """Add this command and its options."""
    parser = subparsers.add_parser(
        "demo",
        help="simulate a bath and recover it",
        description="Put spins at random on a diamond lattice, simulate their trace, recover "
        "them from it, and show recovered against true. It needs no data.",
    )
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="another bath")
    fit_options.add_saving_options(parser, required=False)
    parser.set_defaults(run=run)


def against_truth(posterior: Posterior, bath: Bath) -> str:
    """Each true spin beside the likely spin that matches it, and then those that match none."""
    from hmcjax.analysis.spin_table import LIKELY

    rows = posterior.spins(LIKELY)[["a_par_khz", "a_perp_khz", "probability"]]
    spare, found = rows.to_numpy().tolist(), 0
    lines = [
        f"{'true (kHz)':>18}{'recovered (kHz)':>22}",
        f"{'A∥':>9}{'A⊥':>9}{'A∥':>13}{'A⊥':>9}{'probability':>13}",
    ]
    recovered = "{:13.2f}{:9.2f}{:13.2f}".format
    for true in zip(bath.a_par_khz, bath.a_perp_khz, strict=True):
        match = next((s for s in spare if np.allclose(s[:2], true, rtol=0, atol=_SAME_KHZ)), None)
        if match:
            spare.remove(match)
            found += 1
        missed = f"{'not found':>22}" + ("  (with no A⊥ it leaves no dip)" if true[1] < 1 else "")
        lines.append("{:9.2f}{:9.2f}".format(*true) + (recovered(*match) if match else missed))
    lines += [f"{'not there':>18}{recovered(*spin)}" for spin in spare]
    return "\n".join([*lines, "", f"Recovered {found} of {len(bath)}, with {len(spare)} false."])


def run(args: argparse.Namespace) -> int:
    """Carry out the command, and return its exit status."""
    sites = diamond(min_khz=_MIN_KHZ)
    random = np.random.default_rng([abs(args.seed), 2])
    bath = random_bath(sites, _SPINS, seed=random)
    trace = simulate(
        bath, PAPER_TAU_US, pulses=_PULSES, field_gauss=_FIELD_GAUSS, noise=_NOISE, seed=random
    )
    if not args.quiet:
        print(
            f"Simulated {_SPINS} 13C spins at random on {len(sites):,} diamond sites from "
            f"{_MIN_KHZ} kHz: {len(trace)} points, {_PULSES} pulses, {_FIELD_GAUSS} G, noise "
            f"{_NOISE}.\nThe fit is told the sites, the readout and the noise, and nothing of the "
            "spins or their number.\n",
            flush=True,
        )
    readout = {"offset": 0.5, "amplitude": 0.5, "decay_us": math.inf, "bath_strength": 0.0}
    truth = ReferenceSpins(bath.a_par_khz, bath.a_perp_khz)
    posterior = solve(
        pose(trace, sites, couplings="table", capacity=32, noise=_NOISE, **readout),
        args.seed,
        finish=lambda result: result.with_extra("reference", compare(result, truth).table()),
        progress=not args.quiet,
        out=args.out,
        resume=args.resume,
        overwrite=args.overwrite,
    )
    status = fit_options.show(posterior, args)
    if not args.quiet:
        print(f"\n{against_truth(posterior, bath)}")
    return status
