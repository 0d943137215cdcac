import csv
import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fitting.runs import tiny

import hmcjax
from hmcjax import FitWarning, InputError
from hmcjax.commands.cli import main
from hmcjax.fitting import batches, screening
from hmcjax.fitting.batches import fit_batches
from hmcjax.fitting.recover import pose
from hmcjax.fitting.screen_folder import RECORD, ScreenFolder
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
    options.setdefault("report", False)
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
    assert list(out.rglob("*.html")) == [out / "index.html"]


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


def test_tilted_and_aligned_defects_are_batched_apart():
    made, sites = tiny.trace(), hmcjax.diamond(radius_ang=7)
    traces = [
        hmcjax.Trace(signal=made.signal, **made.settings() | {"tilt_deg": tilt})
        for tilt in (0, 3, 0, 8)
    ]
    found = screening._batches(screening._Defect({}, pose(trace, sites)) for trace in traces)
    assert [[d.problem.traces[0].tilt_deg[0] for d in batch] for batch in found] == [[0, 0], [3, 8]]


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
    common.append("--no-report")
    assert main(["screen", "a", "b", "bad.csv", *common]) == 0
    printed = capsys.readouterr()
    assert printed.out.splitlines()[1].split()[:3] == ["1", "b/nv.csv", "3"]
    assert "2 of 3 fitted, 1 failed" in printed.out and "bad.csv is left out" in printed.err
    assert main(["screen", "bad.csv", *common]) == 2


def test_a_group_takes_the_ladder_of_its_sharpest_trace():
    members = [pose(tiny.trace(bath), tiny.SITES, **tiny.SETTINGS) for bath, _ in BATHS.values()]
    hottest = [member.schedule.ladder.hottest for member in members]
    assert len(set(hottest)) > 1
    assert batches._common_schedule(members).ladder.hottest == min(hottest)


def test_models_of_other_shapes_are_not_batched():
    whole = tiny.trace()
    traces = whole, tiny.trace((3,)), whole[:15]
    problems = [pose(t, tiny.SITES, couplings="table", field_uncertainty_gauss=10) for t in traces]
    first, _, short = (problem.model.response.factors[1].depths.shape for problem in problems)
    kinds = [batches._kind(batches._Job(problem, 0, ())) for problem in problems]
    assert first != short and kinds[0] == kinds[1] != kinds[2]


@pytest.mark.parametrize("version", [1, 2])
def test_a_record_of_each_format_resumes(tmp_path, version):
    sites = hmcjax.Sites.from_couplings([20, -35], [30, 12], tensor_khz=np.ones((2, 3, 3)))
    settings, folder = Settings.of(couplings="table", noise=0.01), ScreenFolder(tmp_path)
    shutil.copy(Path(__file__).parent / "data" / f"screen-{version}.json", tmp_path / RECORD)
    with pytest.raises(InputError, match=r"seed 3 \(now 4\)"):
        folder.claim(sites, settings, 4, resume=True, overwrite=False)
    folder.claim(sites, settings, 3, resume=True, overwrite=False)
    with pytest.raises(InputError, match="other hyperfine tensors"):
        folder.claim(replace(sites, tensor_khz=2 * sites.tensor_khz), settings, 3, True, False)
    (tmp_path / RECORD).write_text(json.dumps({"format_version": 3}))
    with pytest.raises(InputError, match="Upgrade"):
        folder.claim(sites, settings, 3, resume=True, overwrite=False)


def links(out):
    return re.findall(r'<a href="([^"]+)"', (out / "index.html").read_text(encoding="utf-8"))


def test_the_page_links_every_defect_and_resuming_adds_the_reports(out, monkeypatch):
    monkeypatch.setattr("hmcjax.report.page.as_page", lambda fit: f"{len(fit.traces[0])} points")
    for report, file in ((False, "spins.csv"), (True, "report.html")):
        table = screen(out=out, resume=True, report=report)
        assert links(out) == [f"{folder}/{file}" for folder in table["folder"][:5]]
        assert all((out / link).is_file() for link in links(out))
    assert (out / links(out)[0]).read_text() == "64 points"


def test_one_file_of_many_defects_with_awkward_names(tmp_path, monkeypatch, capsys):
    baths = {"../../up": (1,), "=2+2": (1, 2, 4), "<b>7</b>": (2, 5)}
    lines = ["defect,tau_us,signal"]
    for name, bath in baths.items():
        made = tiny.trace(bath)
        lines += [f"{name},{x},{y}" for x, y in zip(made.tau_us, made.signal, strict=True)]
    lab = tmp_path / "a" / "b"
    sites = tiny.write_sites(lab)
    monkeypatch.chdir(lab)
    Path("all.csv").write_text("\n".join(lines))
    command = ["screen", "all.csv", f"--sites={sites}", "--out=out"]
    assert main(command) == 2
    assert "--out=out --pulses N --field" in capsys.readouterr().err
    assert main([*command, *tiny.FLAGS]) == 0
    with open("out/ranking.csv", newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["spins"] for row in rows] == ["3", "2", "1"]
    assert "2+2" in rows[0]["defect"] and not rows[0]["defect"].startswith("=")
    assert {file.parent.parent for file in tmp_path.rglob("*.nc")} == {lab / "out" / "defects"}
    assert links(lab / "out") == [f"{row['folder']}/report.html" for row in rows]
    assert "<b>" not in Path("out/index.html").read_text(encoding="utf-8")
    again = screen(pd.read_csv("all.csv"), out="out", resume=True)
    assert again["folder"].tolist() == [row["folder"] for row in rows]
