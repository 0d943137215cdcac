"""The parts of the accuracy benchmark whose truth is known because it is simulated."""

from typing import Any

import numpy as np

import hmcjax
from benchmarks import harness
from benchmarks.accuracy.parts import (
    ZETAS,
    Part,
    Row,
    at_least,
    figure,
    mean,
    pooled,
    print_wasserstein_verdict,
    reported_spins,
)
from hmcjax.analysis.metrics import detection_rates, plausible_sites, spins_above_baseline
from hmcjax.analysis.reference import compare, published_spins
from hmcjax.physics.coherence import dip_depths
from hmcjax.physics.simulate import PAPER_TAU_US, paper_baths

VALIDATION_TAU_US = np.linspace(6, 8, 250)
OFF_TABLE_TOLERANCE_KHZ = (1.5, 6.0)
PAPER_ABOVE_BASELINE = dict(zip(ZETAS, (20, 18, 22, 12, 2), strict=True))


def _recovery(posterior: hmcjax.Posterior, bath: hmcjax.Bath, tolerance: Any) -> dict[str, Any]:
    return {
        "rate": detection_rates(posterior, bath, tolerance),
        "size": bath.magnitude_khz,
        "a_perp": bath.a_perp_khz,
        **reported_spins(posterior, bath, tolerance),
    }


def _true_among(spins: dict[str, np.ndarray], low: float, high: float = np.inf) -> np.ndarray:
    return spins["true"][(low <= spins["reported"]) & (spins["reported"] < high)]


def _precision(spins: dict[str, np.ndarray]) -> Row:
    sure = _true_among(spins, 0.9)
    return figure(f"true among the {sure.size} reported with probability ≥ 0.9", mean(sure))


def paper_default(part: Part) -> list[Row]:
    """Simulated: the paper's 16 baths of 5 to 20 spins, 250 τ up to 8 µs, 16 pulses, 311 G and
    noise 0.001, fitted with --couplings table --noise 0.001. Spins match within 0.1 kHz."""
    sites = harness.table_sites()

    def one(seed: int, bath: hmcjax.Bath) -> dict[str, Any]:
        trace = hmcjax.simulate(bath, PAPER_TAU_US, pulses=16, field_gauss=311, seed=seed)
        posterior = part.fit(trace, sites, couplings="table", noise=0.001, seed=seed)
        return _recovery(posterior, bath, 0.1)

    baths = zip(part.numbers(16), paper_baths(sites), strict=False)
    spins = pooled([part.result(f"{sites.name}/bath {n}", one, n, bath) for n, bath in baths])
    rate, size, sure = spins["rate"], spins["size"], _true_among(spins, 0.9)
    strong, middle = rate[(size >= 25) & (spins["a_perp"] > 5)], rate[(size >= 10) & (size < 25)]
    rows = [
        at_least(f"detection rate from 25 kHz, A⊥ > 5 kHz ({strong.size})", mean(strong), 0.95),
        at_least(f"detection rate at 10–25 kHz ({middle.size})", mean(middle), 0.30),
        figure(f"detection rate below 10 kHz ({np.sum(size < 10)})", mean(rate[size < 10])),
        at_least(f"true among the {sure.size} reported with probability ≥ 0.9", mean(sure), 0.9),
    ]
    for low, high in ((0.5, 0.9), (0.2, 0.5), (0.05, 0.2)):
        true = _true_among(spins, low, high)
        name = f"true among the {true.size} reported with probability {low} to {high}"
        rows.append(figure(name, mean(true), f"{low} to {high}"))
    return rows


def twin(part: Part) -> None:
    """SIMULATED twin of the paper's validation: its 50 spins, 32 pulses, 403.38 G, 250 τ from 6 to
    8 µs, noise 0.02. The paper's own figures are from a measured trace. The preset keeps the
    paper's σ² = 0.1, and the default's sweep states the true noise. "Found" scores the 27 fully
    measured spins, and the RMS is from the noiseless signal."""
    sites, spins, scored = harness.table_sites(), published_spins(False), published_spins()
    # The twin precesses as its couplings say, and not at the measured frequencies.
    scored = hmcjax.ReferenceSpins(
        scored.a_par_khz, scored.a_perp_khz, a_perp_err=scored.a_perp_err
    )
    trace, clean = (
        hmcjax.simulate(spins, VALIDATION_TAU_US, pulses=32, field_gauss=403.38, noise=noise)
        for noise in (0.02, 0.0)
    )

    def one(settings: dict[str, Any]) -> dict[str, Any]:
        posterior = part.fit(trace, sites, **settings)
        comparison = compare(posterior, scored)
        return {
            "mode": int(posterior.k_probabilities().idxmax()),
            "above": spins_above_baseline(posterior, spins, sites, drawn=50).sum(),
            "plausible": plausible_sites(posterior, sites, drawn=50).sum(),
            "found": comparison.count,
            "chance": max(comparison.chance),
            "rms": np.sqrt(np.mean((posterior.predict(clean.tau_us) - clean.signal) ** 2)),
        }

    rows: list[tuple[Any, ...]] = [("the paper, measured", 0.5, 46, 22, 230, None, None, None, 22)]
    rows.append(("default", 0.0, *part.result(f"{sites.name}/default", one, {}).values(), None))
    effort, sweeps = part.arguments.effort, {}
    for label, base in (("preset", {"preset": "paper"}), ("noise stated", {"noise": 0.02})):
        sweeps[label] = {}
        for zeta in part.cases(ZETAS, 2):
            key = f"{sites.name}/{label}/ζ {zeta:g}/effort {effort:g}"
            result = part.result(key, one, base | {"wasserstein": zeta, "effort": effort})
            rows.append((label, zeta, *result.values(), PAPER_ABOVE_BASELINE[zeta]))
            sweeps[label][zeta] = result["found"] - result["chance"], result["rms"]
    header = ("fit", "ζ", "mode of k", "above baseline", "plausible sites", "found", "chance")
    harness.print_table((*header, "RMS", "paper's above baseline"), rows)
    print(f"\nThe sweeps ran at effort {effort:g}. Their spins found count net of chance below.")
    for label, sweep in sweeps.items():
        print_wasserstein_verdict(f"Simulated twin, {label}", sweep)


def free(part: Part) -> list[Row]:
    """Simulated: 8 baths of 5 to 8 spins off any lattice, |A∥| up to 60 kHz and A⊥ from 20 to 60,
    32 pulses, 403 G, 250 τ from 6 to 8 µs, noise 0.015, fitted with --couplings free. A spin is
    found with a probability of 0.5 or more within 1.5 kHz in A∥ and 6 kHz in A⊥."""

    def one(seed: int) -> dict[str, Any]:
        random, count = np.random.default_rng(seed), 5 + seed % 4
        bath = hmcjax.Bath(random.uniform(-60, 60, count), random.uniform(20, 60, count))
        trace = hmcjax.simulate(
            bath, VALIDATION_TAU_US, pulses=32, field_gauss=403, noise=0.015, seed=random
        )
        posterior = part.fit(trace, None, couplings="free", seed=seed)
        return _recovery(posterior, bath, OFF_TABLE_TOLERANCE_KHZ)

    spins = pooled([part.result(f"bath {seed}", one, seed) for seed in part.cases(range(8))])
    found = spins["rate"] >= 0.5
    share = at_least(f"share found ({found.sum()} of {found.size})", mean(found), 0.85)
    return [share, _precision(spins)]


def _silicon_carbide_bath(sites: hmcjax.Sites, random: np.random.Generator) -> hmcjax.Bath:
    strong = np.hypot(sites.a_par_khz, sites.a_perp_khz) >= 25
    site = np.concatenate(
        [
            random.choice(np.flatnonzero(band & (sites.isotope == kind)), count, replace=False)
            for kind in range(len(sites.isotopes))
            for band, count in ((strong, 3), (~strong, 2))
        ]
    )
    couplings = sites.a_par_khz[site], sites.a_perp_khz[site]
    return hmcjax.Bath(*couplings, sites.isotope[site], sites.isotopes, site)


def silicon_carbide(part: Part) -> list[Row]:
    """Simulated: 4 baths round a divacancy in 4H-SiC, each with 3 spins from 25 kHz and 2 weaker
    ones of each isotope; 32 pulses, 311 G, 500 τ up to 10 µs, noise 0.01. A spin is resolvable if
    it is from 25 kHz, and leaving it out of the true signal costs a χ² of 100 or more. It is found
    if half the draws hold a spin of its isotope within 1.5 kHz in A∥ and 6 kHz in A⊥."""
    sites, noise, tau_us = hmcjax.silicon_carbide(), 0.01, np.linspace(0.02, 10, 500)

    def one(seed: int) -> dict[str, Any]:
        random = np.random.default_rng(seed)
        bath = _silicon_carbide_bath(sites, random)
        trace = hmcjax.simulate(bath, tau_us, pulses=32, field_gauss=311, noise=noise, seed=random)
        each = 1 - dip_depths(trace, bath.a_par_khz, bath.a_perp_khz, bath.gamma_khz_per_gauss)
        without = np.array([np.delete(each, spin, 0).prod(axis=0) for spin in range(len(bath))])
        chi_squared = np.sum((0.5 * (without - each.prod(axis=0)) / noise) ** 2, axis=1)
        recovery = _recovery(part.fit(trace, sites, seed=seed), bath, OFF_TABLE_TOLERANCE_KHZ)
        return recovery | {"chi_squared": chi_squared, "isotope": bath.isotope}

    spins = pooled([part.result(f"bath {seed}", one, seed) for seed in part.cases(range(4))])
    resolvable, rows = (spins["size"] >= 25) & (spins["chi_squared"] >= 100), []
    for kind, isotope in enumerate(sites.isotopes):
        found = spins["rate"][resolvable & (spins["isotope"] == kind)] >= 0.5
        name = f"resolvable {isotope.name} found as such ({found.sum()} of {found.size})"
        rows.append(at_least(name, mean(found), 1))
    return [*rows, _precision(spins)]
