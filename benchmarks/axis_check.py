"""What the check of the τ axis says of right and of wrong axes.

Run with `python benchmarks/axis_check.py`. It prints the table in docs/input-files.md. The last
row needs `nv50G-echoes.csv` in the folder `HMCJAX_DATA`.
"""

import math
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hmcjax.physics.axis_check import judge_axis
from hmcjax.physics.lattices import diamond, silicon_carbide
from hmcjax.physics.simulate import PAPER_TAU_US, Bath, random_bath, simulate
from hmcjax.physics.sites import Sites
from hmcjax.physics.trace import Trace
from hmcjax.readers.traces import read_defects

TRACES = 60
KINDS = (
    *("5–20 spins", "natural abundance", "a spin of 0.3–1.5 MHz", "4H-SiC"),
    *("two fields and two pulse numbers", "20–70 points", "0–3 spins", "noise 0.1–0.3"),
    *("10–150 G", "a window of 0.3–3 µs", "half-integer levels", "Hahn echo"),
    "Hahn echo at 20–100 G, tilted",
)
# The factors by which τ and the field are off, and what the warning must then say. The wrong
# convention is by far the commonest mistake, so it makes up half of them.
MISTAKES = (
    *[(2, 1, "divided by 2.")] * 6,
    *[(0.5, 1, "multiplied by 2.")] * 2,
    *[(None, 1, "divided by {total}.")] * 2,
    (0.25, 1, "multiplied by 4."),
    (1e3, 1, "divided by 1,000"),
    (1e-3, 1, "multiplied by 1,000"),
    (2 * math.pi, 1, "divided by 2π"),
    (1 / (2 * math.pi), 1, "multiplied by 2π"),
    (1, 2 * math.pi, "divided by 2π"),
    *[(1, 0.1, "mT")] * 3,
    (1, 1e-4, "tesla"),
)
COLUMNS = {
    "right axis": ("confirmed", "not checked", "false alarm"),
    "wrong axis": ("named", "misnamed", "not checked", "passed"),
}


def made_up(kind: str, sites: Sites, random: np.random.Generator) -> Trace:
    tau, spins = PAPER_TAU_US, random.integers(5, 21)
    pulses, field = random.choice([4, 8, 16, 32, 64]), random.uniform(250, 600)
    noise, levels, tilt = random.choice([0.001, 0.02, 0.05]), (0, random.choice([-1, 1])), 0
    match kind:
        case "natural abundance":
            spins = None
        case "two fields and two pulse numbers":
            pulses = random.choice([8, 32], tau.size)
            field = random.choice([random.uniform(30, 200), field], tau.size)
        case "20–70 points":
            tau = np.linspace(0.1, random.uniform(4, 20), random.integers(20, 71))
        case "0–3 spins":
            spins = random.integers(0, 4)
        case "noise 0.1–0.3":
            noise = random.uniform(0.1, 0.3)
        case "10–150 G":
            field, tau = random.uniform(10, 150), tau * random.uniform(1, 5)
        case "a window of 0.3–3 µs":
            tau = random.uniform(0, 15) + tau * random.uniform(0.3, 3) / 8
        case "half-integer levels":
            levels = random.choice([(-0.5, 0.5), (0.5, 1.5), (-0.5, -1.5)])
        case "Hahn echo":
            pulses, field, tau = 1, random.uniform(20, 500), tau * random.uniform(0.6, 7.5)
        case "Hahn echo at 20–100 G, tilted":
            pulses, field, tilt, spins = 1, random.uniform(20, 100), random.uniform(5, 75), None
            tau = np.linspace(0.1, random.uniform(2000, 4000) / field, 100)
    bath = random_bath(sites, spins, seed=random)
    if kind == "a spin of 0.3–1.5 MHz":
        strong = random.uniform(300, 1500) * np.array([random.choice([-1, 1]), random.random() / 2])
        bath = Bath([*bath.a_par_khz, strong[0]], [*bath.a_perp_khz, strong[1]])
    return simulate(
        bath,
        tau,
        pulses=pulses,
        field_gauss=field,
        noise=noise,
        levels=levels,
        tilt_deg=tilt,
        amplitude=random.choice([-0.5, 0.5]),
        decay_us=random.choice([math.inf, 4, 1]) * max(8, tau.max()),
        distant=sites if random.random() < 0.5 else None,
        seed=random,
    )


def mistaken(trace: Trace, on_tau: float | None, on_field: float) -> Trace:
    tau_us, field = trace.tau_us * (on_tau or 2 * trace.pulses), trace.field_gauss * on_field
    settings = trace.settings() | {"tau_us": tau_us, "field_gauss": field}
    return Trace(signal=trace.signal, **settings)


def row(kind: str, traces: Sequence[Trace], gammas: Sequence[float], mistakes: Sequence) -> str:
    right, wrong = Counter(), Counter()
    for at, trace in enumerate(traces):
        warning, remark = judge_axis(trace, gammas)
        right["false alarm" if warning else "not checked" if remark else "confirmed"] += 1
        on_tau, on_field, words = mistakes[at % len(mistakes)]
        warning, remark = judge_axis(mistaken(trace, on_tau, on_field), gammas)
        if warning:
            named = any(words.format(total=2 * n) in warning for n in set(trace.pulses))
            wrong["named" if named else "misnamed"] += 1
        else:
            wrong["not checked" if remark else "passed"] += 1
    tallies = zip((right, wrong), COLUMNS.values(), strict=True)
    return f"| {kind} | {' | '.join(str(t[name]) for t, names in tallies for name in names)} |"


def main() -> None:
    random = np.random.default_rng(1)
    hosts = diamond(radius_ang=18), silicon_carbide(radius_ang=14)
    headings = [f"{axis}: {name}" for axis, names in COLUMNS.items() for name in names]
    print(f"| traces | {' | '.join(headings)} |\n|{'---|' * (len(headings) + 1)}")
    for kind in KINDS:
        sites = hosts[kind == "4H-SiC"]
        gammas = [isotope.gamma_khz_per_gauss for isotope in sites.isotopes]
        traces = [made_up(kind, sites, random) for _ in range(TRACES)]
        print(row(kind, traces, gammas, MISTAKES), flush=True)
    if (path := Path(os.environ.get("HMCJAX_DATA", ""), "nv50G-echoes.csv")).is_file():
        echoes = list(read_defects(path, pulses=1, field_gauss=49.68).values())
        gammas = [hosts[0].isotopes[0].gamma_khz_per_gauss]
        print(row("48 measured echoes, with 2τ for τ", echoes, gammas, MISTAKES[:1]))


if __name__ == "__main__":
    main()
