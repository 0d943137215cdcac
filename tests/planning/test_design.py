import json
from dataclasses import replace

import numpy as np
import pytest
from analysis.made_up import NOISE, SHAPE, TRUE, healthy, posterior, spin, trace

import hmcjax
from benchmarks.design_study import __main__ as design_study
from benchmarks.design_study.cases import ARMS
from benchmarks.design_study.summary import pooled, time_saved
from hmcjax import InputError
from hmcjax.commands import cli
from hmcjax.physics.coherence import coherence
from hmcjax.physics.trace import Experiment
from hmcjax.planning import belief, separation
from hmcjax.planning.belief import Belief

SITES = hmcjax.diamond(min_khz=20, radius_ang=9)
LAB = {"fields_gauss": [40, 100, 311], "pulses": [8, 16, 32], "max_tau_us": 40}
HIGH_FIELD = {"fields_gauss": 311, "pulses": 8, "max_tau_us": 40}
RIVALS = np.array([[10.0, 4.0], [10.4, 4.0]])


def fitted(**draws):
    """Three sure spins, and a weak one that is either of two rivals."""
    random = np.random.default_rng(0)
    either = RIVALS[random.integers(2, size=(*SHAPE, 1))]
    spins = np.concatenate([TRUE, RIVALS])
    sites = hmcjax.Sites.from_couplings(*spins.T)
    slots = [*(spin(random, centre, spread=0) for centre in TRUE), either]
    result = posterior(slots, sites=sites, couplings="table")
    changed = {name: np.broadcast_to(value, (*SHAPE, 1)) for name, value in draws.items()}
    return replace(result, draws=result.draws | changed)


def points_of(plan):
    return Experiment(plan.tau_us, plan.pulses, plan.field_gauss)


def rivals_apart(points, noise, decay_us=30):
    """The exact Δχ² between the two baths of `fitted`."""
    first, second = (coherence(points, *np.vstack([TRUE, rival]).T) for rival in RIVALS)
    return np.sum((0.5 * np.exp(-points.tau_us / decay_us) * (first - second) / noise) ** 2)


def warned(plan, words):
    return any(words in text for text in plan.warnings)


@pytest.fixture(scope="module")
def plan():
    return hmcjax.design(fitted(), points=40, noise=0.03, **LAB)


def test_plan_keeps_the_limits_and_is_ordered_for_the_lab(plan):
    table = plan.table()
    assert list(table) == ["tau_us", "pulses", "field_gauss"] and len(table) == len(plan) == 40
    assert set(plan.pulses) <= {8, 16, 32} and set(plan.field_gauss) <= {40, 100, 311}
    assert plan.tau_us.min() >= 0.1 and plan.tau_us.max() <= 40
    assert table.equals(table.sort_values(["field_gauss", "pulses", "tau_us"]))
    assert plan.hours == pytest.approx(np.sum(2 * plan.pulses * plan.tau_us + 5) / 3600)
    assert 0 < plan.expected_gain_bits < plan.uncertainty_bits


def test_plan_tells_the_rivals_apart_better_than_any_even_grid(plan):
    tau_us = np.arange(1.0, 41)
    grids = [Experiment(tau_us, n, b) for n in LAB["pulses"] for b in LAB["fields_gauss"]]
    best_grid = max(rivals_apart(grid, 0.03) for grid in grids)
    assert rivals_apart(points_of(plan), 0.03) > 3 * best_grid


def test_separation_is_the_exact_chi_square_when_the_others_are_known():
    known = posterior([spin(np.random.default_rng(0), c, spread=0) for c in TRUE], sites=SITES)
    state = replace(
        Belief.of_posterior(known, 0, np.random.default_rng(0)),
        candidates=np.pad(RIVALS, ((0, 0), (0, len(belief.CANDIDATE_COLUMNS) - 2))),
        amplitude=0.5,
        noise=NOISE,
        decay_us=np.array([30.0]),
        stretch=np.ones(1),
    )
    points = Experiment(np.linspace(1, 30, 50), 16, 100)
    chi_square = separation.Responses.of(state, points).chi_square(np.ones(50))
    assert chi_square[:, 0, 1] == pytest.approx(rivals_apart(points, NOISE), rel=1e-4)


def test_the_count_variance_is_where_draws_differ():
    state = Belief.of_posterior(fitted(), 0, np.random.default_rng(0))
    weak = state.candidates[:, 1] == 4
    assert state.count_variance[weak] == pytest.approx(0.25, abs=0.03)
    assert (state.count_variance[~weak] < 0.03).all()
    assert (state.absence_share[weak] < 0.1).all()  # one of the two is always there


def test_thinning_many_candidates_keeps_their_variance():
    random = np.random.default_rng(0)
    variance = random.exponential(size=5000)
    kept, weights = belief._thinned(variance, random)
    assert kept.size == 1000 and weights.sum() == pytest.approx(variance.sum(), rel=0.1)


def test_seed_fixes_the_plan(plan):
    assert hmcjax.design(fitted(), points=40, noise=0.03, **LAB).table().equals(plan.table())


def test_lab_time_is_kept_and_spent_better_than_by_counting_points(plan):
    timed = hmcjax.design(fitted(), hours=plan.hours, noise=0.03, **LAB)
    assert 0.98 * plan.hours < timed.hours <= plan.hours
    assert timed.expected_gain_bits > plan.expected_gain_bits
    both = hmcjax.design(fitted(), hours=plan.hours / 4, points=40, noise=0.03, **LAB)
    assert both.hours <= plan.hours / 4 and len(both) <= 40


@pytest.mark.parametrize("limit", [{"points": 1}, {"hours": 0.002}, {"hours": 0.002, "points": 9}])
def test_smallest_budgets_give_one_point(limit):
    assert len(hmcjax.design(fitted(), **LAB, **limit)) == 1


def test_points_repeat_on_a_coarse_clock():
    lab = HIGH_FIELD | {"min_tau_us": 0.3, "max_tau_us": 0.9, "tau_step_us": 0.25}
    plan = hmcjax.design(fitted(), points=430, **lab)
    assert len(plan) == 430 and set(plan.tau_us) <= {0.5, 0.75}


def test_decay_shortens_the_plan_whether_fitted_or_stated():
    def typical_tau(source, **stated):
        return np.median(hmcjax.design(source, points=20, **HIGH_FIELD, **stated).tau_us)

    assert typical_tau(fitted(decay_us=3.0)) < 12 < 20 < typical_tau(fitted(decay_us=np.inf))
    assert typical_tau(fitted(decay_us=np.inf), decay_us=3) < 12


def test_noise_counts_against_the_amplitude():
    def gain(**draws):
        return hmcjax.design(fitted(**draws), points=10, **HIGH_FIELD).expected_gain_bits

    noisy = gain(noise=0.25, amplitude=0.5)
    assert gain(noise=500.0, amplitude=-1000.0) == pytest.approx(noisy)
    assert gain(noise=0.01, amplitude=0.5) > 2 * noisy


def test_defaults_come_from_the_last_trace_and_never_from_the_papers_flat_likelihood():
    slots = [spin(np.random.default_rng(0), TRUE[0])]
    run = posterior(slots, sites=SITES, traces=(trace(), trace(transition=1)))
    run.draws["noise"][:] = [0.1, 0.3]
    last, first = (hmcjax.design(run, points=2, trace=t, **HIGH_FIELD) for t in (None, 0))
    assert (last.noise, last.transition, first.noise, first.transition) == (0.3, 1, 0.1, -1)
    assert ["level_b" in p.table() for p in (last, first)] == [True, False]
    paper = replace(run, settings=run.settings | {"preset": "paper"})
    assert hmcjax.design(paper, points=2, **HIGH_FIELD).noise == pytest.approx(NOISE, rel=0.05)


def test_warnings_appear_only_where_they_apply():
    def made(source=None, **changes):
        options = HIGH_FIELD | {"points": 10} | changes
        return hmcjax.design(fitted() if source is None else source, **options)

    assert made().warnings == ()
    assert warned(made(fields_gauss=40), "below 100 G")
    long = {"pulses": 64, "min_tau_us": 20}
    assert warned(made(**long), "dipolar")
    purified = replace(fitted(), sites=fitted().sites.with_abundance(0.001))
    assert not warned(made(purified, **long), "dipolar")
    assert warned(made(noise=100), "should settle only")
    unsure = fitted(decay_us=np.geomspace(10, 1000, SHAPE[1])[:, None])
    assert warned(made(unsure, min_tau_us=20), "says little about the decay")
    assert made(unsure, min_tau_us=20, decay_us=100).warnings == ()
    assert warned(made(SITES), "decay is unknown")


def test_an_empty_bath_and_two_isotopes_can_be_planned_for():
    empty = posterior([np.full((*SHAPE, 1, 2), np.nan)], sites=SITES)
    for source in (empty, hmcjax.silicon_carbide(min_khz=20, radius_ang=7)):
        assert hmcjax.design(source, points=5, **HIGH_FIELD).expected_gain_bits > 0


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"points": None}, "needs a limit"),
        ({"points": 0}, "points is 0"),
        ({"points": 10**6}, "at most 20,000"),
        ({"hours": 1e-6}, "shortest point takes"),
        ({"hours": float("nan")}, "hours is nan"),
        ({"fields_gauss": []}, "fields_gauss is empty"),
        ({"fields_gauss": [40, -1]}, "field_gauss is -1"),
        ({"pulses": [8.5]}, "pulses is 8.5"),
        ({"max_tau_us": 4e-5}, "in µs"),
        ({"max_tau_us": "40"}, "max_tau_us is '40'"),
        ({"noise": 0}, "noise is 0"),
        ({"overhead_us": -1}, "overhead_us is -1"),
        ({"repetitions": 0}, "repetitions is 0"),
        ({"stretch": 2}, "Give decay_us"),
        ({"transition": 0}, "transition is 0"),
        ({"levels": (0, 0.5)}, "levels is"),
        ({"levels": [(0, 1), (0, -1)]}, "one pair"),
        ({"levels": (0.5, 1.5), "tilt_deg": 5}, "spin 1 only"),
        ({"tilt_deg": 120}, "tilt_deg is 120"),
        ({"tilt_deg": [1, 2]}, "one angle"),
        ({"tilt_deg": 5, "source": fitted()}, "no full hyperfine tensors"),
        ({"trace": 0}, "0 fitted trace"),
        ({"source": "run"}, "load"),
        ({"source": SITES.with_abundance(0)}, "nothing to learn"),
    ],
)
def test_bad_input_is_named(changes, words):
    with pytest.raises(InputError, match=words):
        hmcjax.design(**({"source": SITES, "points": 10} | LAB | changes))


def test_saved_plan_reads_back_as_a_trace_and_is_then_never_replaced(plan, tmp_path):
    path = plan.save(plan.save(tmp_path / "plan.csv"))
    header, *rows = path.read_text().splitlines()
    assert header == "tau_us,pulses,field_gauss"
    measured = "\n".join([f"{header},signal", *(f"{r},{n / 50}" for n, r in enumerate(rows))])
    path.write_text(measured)
    read = hmcjax.read_trace(path)
    order = np.argsort(read.signal)
    for name in ("tau_us", "pulses", "field_gauss"):
        assert np.array_equal(getattr(read, name)[order], getattr(plan, name))
    with pytest.raises(InputError, match="not a plan"):
        plan.save(path)
    assert path.read_text() == measured


def test_command_plans_from_a_run_and_from_sites(tmp_path, capsys):
    run, out = healthy(sites=SITES), tmp_path / "plan.csv"
    folder = str(run.save(tmp_path / "run", report=False))
    options = f"--points 12 --fields 40 --pulses 8,16 --max-tau 20 --no-cache --out {out}".split()
    assert cli.main(["design", folder, *options]) == 0
    same = hmcjax.design(
        hmcjax.load(folder), points=12, fields_gauss=40, pulses=[8, 16], max_tau_us=20
    )
    assert out.read_text() == same.save(tmp_path / "same.csv").read_text()
    printed = capsys.readouterr()
    assert "Expected gain" in printed.out and "warning: 12 point(s) are below" in printed.err

    assert cli.main(["design", *options, "--min-khz", "40", "--quiet"]) == 0
    printed = capsys.readouterr()
    assert printed.out == "" and "decay is unknown" in printed.err
    assert cli.main(["design", folder, *options, "--lattice", "sic"]) == 2
    assert "brings its own sites" in capsys.readouterr().err


def test_time_saved_interpolates_in_the_logarithm():
    saved = [time_saved([1, 4, 16], [0.8, 0.6, 0.4], r) for r in (0.9, 0.7, 0.5, 0.1)]
    assert saved == ["none", "2.0×", "8.0×", "over 16×"]
    assert [time_saved([4, 16], [0.6, 0.4], r) for r in (0.5, 0.1)] == ["2.0×", "over 4×"]
    assert time_saved([16], [0.4], 0.1) is None


def test_the_lead_is_paired_over_baths():
    def arm(*rates):
        return [{"rates": [rate], "rates_within_1_khz": [1], "below_truth": [0]} for rate in rates]

    rival = pooled(arm(0.1, 0.7), designed=arm(0.3, 0.9))
    assert (rival["rate"], rival["error"]) == pytest.approx((0.4, 0.3))
    assert (rival["design_leads_by"], rival["lead_error"]) == pytest.approx((0.2, 0))


def test_study_runs_at_equal_lab_time_and_resumes(tmp_path, monkeypatch):
    options = ["--quick", "--out", str(tmp_path), "--baths", "0"]
    design_study.main(options)
    result = tmp_path / "quick" / "design_study.json"
    summary = json.loads(result.read_text())
    found = summary["noises"]["0.02"]
    full = found["cuts"]["1"]["design"]
    for cut, arms in found["cuts"].items():
        for name in ARMS:
            assert arms[name]["added_hours"] == pytest.approx(full["added_hours"] / int(cut))
    assert full["rate"] > found["first"]["rate"]
    assert result.with_suffix(".png").stat().st_size > 10_000

    recover, asked = hmcjax.recover, []

    def on_the_table(*arguments, **settings):  # which is already compiled
        asked.append(settings.keys() & {"couplings", "noise"})
        return recover(*arguments, couplings="table", noise=0.02, **settings)

    monkeypatch.setattr(hmcjax, "recover", on_the_table)
    design_study.main([*options, "--plain"])
    assert asked == [set(), set()]

    monkeypatch.setattr(hmcjax, "recover", lambda *a, **k: pytest.fail("fitted again"))
    design_study.main(options)
    assert json.loads(result.read_text()) == summary
