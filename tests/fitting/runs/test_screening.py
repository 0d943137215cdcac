import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
from fitting.runs import tiny

import hmcjax
from hmcjax import FitWarning, InputError
from hmcjax.commands.cli import main
from hmcjax.fitting import batches, screening
from hmcjax.fitting.batches import fit_batches
from hmcjax.fitting.recover import pose
from hmcjax.model.settings import Settings

# Sites by band: 0 in 10–25 kHz, 1 in 25–50, 2, 3 and 5 in 50–100, and 4 above.
BATHS = {
    "a/nv.csv": ((1,), 60),
    "b/nv.csv": ((1, 2, 4), 64),
    "=1+1.csv": ((3,), 55),
    "c.csv": ((2, 5), 60),
    "d.csv": ((), 60),
}
RANKED = ["b/nv.csv", "c.csv", "=1+1.csv", "a/nv.csv", "d.csv", "bad.csv", "missing.csv"]
FILES = ["bad.csv", *BATHS, "missing.csv"]


def screen(files=FILES, **options):
    options = {**tiny.SETTINGS, "pulses": 16, "field_gauss": 311, "progress": False, **options}
    return hmcjax.screen(files, tiny.SITES, **options)


@pytest.fixture(scope="module")
def screened(tmp_path_factory):
    folder = tmp_path_factory.mktemp("screened")
    for name, bath in BATHS.items():
        tiny.write_trace(folder / name, tiny.trace(*bath))
    (folder / "bad.csv").write_text("tau_us,signal\n")
    with pytest.MonkeyPatch.context() as patch, tiny.compilations() as compiled:
        patch.chdir(folder)
        with pytest.warns(FitWarning, match="bad.csv is left out"):
            return folder, screen(out="out"), compiled


@pytest.fixture
def out(screened, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(screened[0], tmp_path / "lab"))
    return tmp_path / "lab" / "out"


def test_defects_are_ranked_by_their_spins_in_each_band(screened):
    table = screened[1]
    assert table["defect"].tolist() == RANKED
    assert table.loc[:5, "spins_25_to_50_khz":"spins_from_100_khz"].to_numpy().tolist() == [
        [1, 1, 1],
        [0, 2, 0],
        [0, 1, 0],
        [1, 0, 0],
        [0, 0, 0],
    ]
    assert table["status"].tolist() == ["fitted"] * 5 + ["failed"] * 2
    assert "missing.csv" in table["error"].iloc[-1]


def test_unequal_lengths_and_a_short_last_group_compile_once(screened):
    assert len(screened[2]) <= 1


def test_each_result_has_a_folder_of_its_own_and_names_stay_text(out):
    with open(out / "ranking.csv", newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert rows[2]["defect"] == "'=1+1.csv"
    for row, name in zip(rows[:5], RANKED, strict=False):
        assert len(hmcjax.load(out / row["folder"]).traces[0]) == BATHS[name][1]
    assert list(out.rglob("*.html")) == []


def test_resuming_fits_only_what_is_missing(out, screened, chunks):
    chunks.interrupt_at = 8  # in the second group
    with pytest.warns(FitWarning, match="interrupted, with 3 defect"):
        partial = screen(out=out, overwrite=True)
    assert len(list(out.rglob("posterior.nc"))) == (partial["status"] == "fitted").sum() == 2
    kept = {path: path.stat().st_ino for path in out.rglob("posterior.nc")}
    table = screen(FILES[::-1], out=out, resume=True)
    assert kept == {path: path.stat().st_ino for path in kept}
    same = ["defect", "spins", "folder"]
    assert table.loc[:5, same].equals(screened[1].loc[:5, same])


def test_a_finished_screening_can_be_ranked_by_other_bands(out, no_tables):
    no_tables()
    table = screen([*FILES, "a/nv.csv"], out=out, resume=True, bands_khz=[25, 50])
    assert table["defect"].tolist()[:3] == ["a/nv.csv", "b/nv.csv", "a/nv.csv"]
    assert table["spins"].tolist()[:4] == [1, 1, 1, 0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "already holds another screening"),
        ({"resume": True, "noise": 0.5}, r"noise 0.02 \(now 0.5\)"),
        ({"resume": True, "bands_khz": [50, 25]}, "rising"),
        ({"resume": True, "capacty": 3}, "Did you mean capacity"),
        ({"files": []}, "no trace"),
    ],
)
def test_refusals_harm_nothing(out, no_tables, options, message):
    before = tiny.contents(out)
    no_tables()
    with pytest.raises(InputError, match=message):
        screen(out=out, **options)
    assert tiny.contents(out) == before


def test_a_defect_that_the_sampler_refuses_does_not_stop_its_group():
    good = tiny.trace()
    wild = hmcjax.Trace(good.tau_us, 1e25 * good.signal, pulses=16, field_gauss=311, name="wild")
    table = screen([tiny.trace((2, 3), 55, "first"), wild, tiny.trace(name="last")])
    assert table["status"].tolist() == ["fitted", "fitted", "failed"]
    assert table["defect"].iloc[-1] == "wild"


def test_lengths_within_a_factor_of_two_share_a_batch():
    defects = [
        screening._Defect({}, pose(tiny.trace(points=points), tiny.SITES))
        for points in (150, 250, 3000, 200)
    ]
    lengths = [[d.problem.padded_points for d in batch] for batch in screening._batches(defects)]
    assert lengths == [[3072], [256, 256, 256]]


def test_a_batch_gives_each_problem_its_own_posterior_in_order():
    baths = [((4,), 60), ((1, 2), 50), ((2, 3, 5), 64)]
    problems = [pose(tiny.trace(*bath), tiny.SITES, **tiny.SETTINGS) for bath in baths]
    results = list(fit_batches(problems, [7, 8, 9], notes=[["x"], [], []]))
    assert [(r.seed, r.notes) for r in results] == [(7, ("x",)), (8, ()), (9, ())]
    for result, (occupied, _) in zip(results, baths, strict=True):
        found = np.sort(result.spins(0.9)["a_par_khz"])
        np.testing.assert_allclose(found, np.sort(tiny.SITES.a_par_khz[list(occupied)]))


def test_the_command_takes_folders_and_prints_the_ranking(out, capsys):
    common = [f"--sites={tiny.write_sites(out.parent)}", *tiny.FLAGS, "--out=out", "--resume"]
    assert main(["screen", "a", "b", "bad.csv", *common]) == 0
    printed = capsys.readouterr()
    assert printed.out.splitlines()[1].split()[:3] == ["1", "b/nv.csv", "3"]
    assert "2 of 3 fitted, 1 failed" in printed.out and "bad.csv is left out" in printed.err
    assert main(["screen", "bad.csv", *common]) == 2


def test_a_group_takes_the_ladder_of_its_sharpest_trace():
    members = [pose(tiny.trace(bath), tiny.SITES, **tiny.SETTINGS) for bath, _ in BATHS.values()]
    hottest = [member.schedule.ladder.hottest for member in members]
    assert len(set(hottest)) > 1
    assert batches._common_schedule(members, members[0]).ladder.hottest == min(hottest)


def test_models_of_other_shapes_are_not_batched():
    whole = tiny.trace()
    traces = whole, tiny.trace((3,)), whole[:15]
    problems = [pose(t, tiny.SITES, couplings="table", field_uncertainty_gauss=10) for t in traces]
    first, _, short = (problem.model.response.bath_nodes.shape for problem in problems)
    kinds = [batches._kind(batches._Job(problem, 0, ())) for problem in problems]
    assert first != short and kinds[0] == kinds[1] != kinds[2]


def test_a_screening_of_format_1_still_resumes(tmp_path):
    sites = hmcjax.Sites.from_couplings([20, -35], [30, 12])
    settings = Settings.of(couplings="table", noise=0.01)
    shutil.copy(Path(__file__).parent / "data" / "screen-1.json", tmp_path / screening.RECORD)
    screening._claim(tmp_path, screening._identity(sites, settings, 3), True, False)
    with pytest.raises(InputError, match=r"seed 3 \(now 4\)"):
        screening._claim(tmp_path, screening._identity(sites, settings, 4), True, False)
