"""How often the check of the τ axis warns on simulated traces, right and wrong.

Run with `python benchmarks/axis_check.py`. It prints the table in docs/input-files.md.
"""

import math
from collections import Counter

import numpy as np

from hmcjax.physics.axis_check import check_axis
from hmcjax.physics.lattices import diamond, silicon_carbide
from hmcjax.physics.simulate import PAPER_TAU_US, random_bath, simulate
from hmcjax.physics.sites import Sites
from hmcjax.physics.trace import Trace

RIGHT, WRONG = 150, 60
KINDS = (
    *("5–20 spins", "natural abundance", "4H-SiC", "two fields and two pulse numbers"),
    *("30–70 points", "0–3 spins", "noise 0.1–0.3", "10–150 G", "a window of 0.3–3 µs"),
    "Hahn echo",
)
# The factors by which τ and the field are off, and what the warning must then say.
MISTAKES = (
    (2, 1, "divided by 2."),
    (0.5, 1, "multiplied by 2."),
    (1e3, 1, "divided by 1,000"),
    (1e-3, 1, "multiplied by 1,000"),
    (2 * math.pi, 1, "divided by 2π"),
    (1 / (2 * math.pi), 1, "multiplied by 2π"),
    (1, 2 * math.pi, "divided by 2π"),
    (1, 0.1, "mT"),
    (1, 1e-4, "tesla"),
    (None, 1, "divided by {total}."),
)


def made_up(kind: str, sites: Sites, random: np.random.Generator) -> Trace:
    tau, spins = PAPER_TAU_US, random.integers(5, 21)
    pulses, field = random.choice([4, 8, 16, 32, 64]), random.uniform(250, 600)
    noise = random.choice([0.001, 0.02, 0.05])
    match kind:
        case "natural abundance":
            spins = None
        case "two fields and two pulse numbers":
            pulses = random.choice([8, 32], tau.size)
            field = random.choice([random.uniform(30, 200), field], tau.size)
        case "30–70 points":
            tau = np.linspace(0.1, random.uniform(4, 20), random.integers(30, 71))
        case "0–3 spins":
            spins = random.integers(0, 4)
        case "noise 0.1–0.3":
            noise = random.uniform(0.1, 0.3)
        case "10–150 G":
            field, tau = random.uniform(10, 150), tau * random.uniform(1, 5)
        case "a window of 0.3–3 µs":
            tau = random.uniform(0, 15) + tau * random.uniform(0.3, 3) / 8
        case "Hahn echo":
            pulses, field, tau = 1, random.uniform(20, 500), tau * random.uniform(0.6, 7.5)
    return simulate(
        random_bath(sites, spins, seed=random),
        tau,
        pulses=pulses,
        field_gauss=field,
        noise=noise,
        transition=random.choice([-1, 1]),
        amplitude=random.choice([-0.5, 0.5]),
        decay_us=random.choice([math.inf, 30, 8]),
        distant=sites if random.random() < 0.5 else None,
        seed=random,
    )


def main() -> None:
    random = np.random.default_rng(1)
    hosts = diamond(radius_ang=22), silicon_carbide(radius_ang=18)
    print(
        f"| traces | false alarms in {RIGHT} | right factor in {WRONG} | wrong factor in {WRONG} |"
    )
    print("|---|---|---|---|")
    for kind in KINDS:
        sites, tally = hosts[kind == "4H-SiC"], Counter()
        gammas = [isotope.gamma_khz_per_gauss for isotope in sites.isotopes]
        for at in range(RIGHT):
            trace = made_up(kind, sites, random)
            tally["false"] += check_axis(trace, gammas) is not None
            if at < WRONG:
                on_tau, on_field, words = MISTAKES[at % len(MISTAKES)]
                tau, field = trace.tau_us * (on_tau or 2 * trace.pulses), trace.field_gauss
                wrong = Trace(tau, trace.signal, pulses=trace.pulses, field_gauss=field * on_field)
                if warning := check_axis(wrong, gammas):
                    named = any(words.format(total=2 * n) in warning for n in set(trace.pulses))
                    tally["right" if named else "wrong"] += 1
        print(f"| {kind} | {tally['false']} | {tally['right']} | {tally['wrong']} |")


if __name__ == "__main__":
    main()
