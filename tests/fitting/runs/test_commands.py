import json
import os
from dataclasses import fields

import pytest
from fitting.runs import tiny

import hmcjax
from hmcjax.commands import cache, cli, demo, fit_options
from hmcjax.commands.cache import set_up
from hmcjax.model.settings import Settings


def parse(*flags):
    return cli._parser().parse_args(["fit", "nv.csv", "--out=run", *flags])


def test_fit_prints_saves_and_compares_with_a_reference(command, tmp_path, capsys):
    spins = tiny.write_columns(tmp_path / "ref.csv", a_par_khz=[60, 150], a_perp_khz=[40, 20])
    assert cli.main([*command, f"--reference={spins}"]) == 0
    printed, out = capsys.readouterr().out, tmp_path / "run"
    assert "2 spins found" in printed
    assert "1 of 2 reference spins found (chance level 0 to 0)" in printed
    assert "chance level" in (out / "report.html").read_text(encoding="utf-8")
    extra = json.loads((out / "summary.json").read_bytes())["extras"]["reference"]
    assert (extra["found"], extra["chance_level"]) == ([True, False], [0, 0])
    tiny.assert_same_run(hmcjax.load(out), tiny.fit())


def test_quiet_prints_only_warnings(command, tmp_path, capsys):
    assert cli.main([*command, "--quiet", "--no-report", "--time-budget=1e-9"]) == 0
    printed = capsys.readouterr()
    assert printed.out == "" and printed.err.count("ran out of time") == 1
    assert not (tmp_path / "run" / "report.html").exists()


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--time-budget=0", "above zero"),
        ("--seed=-1", "seed is -1"),
        ("--noise=0.1,0.2", "2 values for 1 trace"),
        ("--min-khz=200", "No site"),
        ("--abundance=1.07", "fraction"),
        ("--reference=absent.csv", "absent.csv"),
        ("--known=absent.csv", "absent.csv"),
        ("--known-where=a=b", "--known"),
        ("--field=-3", "field"),
        ("--out=", "path of a folder"),
    ],
)
def test_bad_input_is_refused_before_any_work(command, tmp_path, capsys, no_tables, flag, message):
    no_tables()
    assert cli.main([*command, flag]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


def test_every_setting_has_a_flag():
    assert {field.name for field in fields(Settings)} <= set(vars(parse()))


def test_flags_give_lists_priors_and_lattices(tmp_path):
    known = tiny.write_columns(tmp_path / "known.csv", a_par_khz=[60], a_perp_khz=[40])
    args = parse("--amplitude", "-0.2~0.1", "--noise", "0.1,0.2", "--known", known)
    settings = fit_options.settings_from(args)
    assert (settings.amplitude, settings.noise) == ({"centre": -0.2, "spread": 0.1}, [0.1, 0.2])
    assert settings.known.a_par_khz.tolist() == [60]
    sites = fit_options.sites_from(parse("--lattice=sic", "--abundance=29Si=0.15%", "--min-khz=30"))
    assert {i.name: i.abundance for i in sites.isotopes} == {"13C": 0.0107, "29Si": 0.0015}
    assert abs(sites.a_par_khz).clip(sites.a_perp_khz).min() > 30


def test_the_demo_recovers_its_bath(capsys):
    assert cli.main(["demo"]) == 0
    found, _, _, _, false, _ = capsys.readouterr().out.split("Recovered ")[1].split()
    assert int(found) >= 7 and int(false) == 0


def test_the_demo_shows_misses_and_false_spins():
    text = demo.against_truth(tiny.fit(), hmcjax.Bath([60, 99], [40, 9]))
    assert text.count("not found") == text.count("not there") == 1
    assert text.endswith("Recovered 1 of 2, with 1 false.")


@pytest.fixture
def config(monkeypatch, tmp_path):
    """Stands in for JAX's settings, which would outlast the test."""

    class Config:
        values = {"jax_compilation_cache_dir": None}
        update = values.__setitem__

    monkeypatch.setattr("jax.config", Config)
    monkeypatch.setattr(cache, "user_cache_path", lambda name, **_: tmp_path / name)
    monkeypatch.delenv("HMCJAX_NO_CACHE", raising=False)
    return Config.values


def test_the_cache_is_in_the_users_folder_unless_jax_has_one(config, tmp_path):
    set_up(True)
    assert os.path.samefile(config["jax_compilation_cache_dir"], tmp_path / "hmcjax" / "compiled")
    config["jax_compilation_cache_dir"] = "elsewhere"
    set_up(True)
    assert config["jax_compilation_cache_dir"] == "elsewhere"


@pytest.mark.parametrize(("flags", "variable"), [(["--no-cache"], ""), ([], "1")])
def test_the_cache_can_be_turned_off(config, tmp_path, monkeypatch, flags, variable):
    monkeypatch.setenv("HMCJAX_NO_CACHE", variable)
    monkeypatch.setattr(cache, "set_up", set_up)
    cli.main(["fit", str(tmp_path / "absent.csv"), "--out=run", *flags])
    assert config["jax_enable_compilation_cache"] is False
    assert not (tmp_path / "hmcjax").exists()


def test_a_cache_that_cannot_be_made_is_no_error(config, tmp_path):
    (tmp_path / "hmcjax").touch()
    set_up(True)
    assert config["jax_compilation_cache_dir"] is None


def test_an_entry_cut_short_is_removed_so_that_it_is_written_again(config):
    set_up(True)
    for name in ("jit_scan-1f-cache", "jit_other-2e-cache"):
        (cache.own_folder() / name).touch()
    assert not cache.absorbs("The run was interrupted.")
    assert cache.absorbs("Error reading persistent compilation cache entry for 'jit_scan': ...")
    assert os.listdir(cache.own_folder()) == ["jit_other-2e-cache"]
