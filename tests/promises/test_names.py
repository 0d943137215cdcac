"""Programs and commands that were written for a release keep working."""

import argparse
import dataclasses
import json
import pkgutil
import shlex
import sys
from types import ModuleType

import matplotlib.pyplot as plt
import pytest
from promises.record import RECORD, RELEASES, commands, options, parameters

import hmcjax
from hmcjax.commands import cli
from hmcjax.model.settings import Settings

MOST_EFFORT = 0.06  # as for today's manual, so that the two share compiled code


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def names(request):
    return json.loads((request.param / "names.json").read_text(encoding="utf-8"))


def broken_arguments(promised, function):
    """The arguments with which a call that was right would now fail."""
    now, broken = parameters(function), []
    by_name = {name: (at, kind, needed) for at, (name, kind, needed) in enumerate(now)}
    for at, (name, kind, needed) in enumerate(promised):
        if kind == "VAR_KEYWORD":
            continue  # the tests of the settings cover those
        if name not in by_name:
            broken.append(name)
            continue
        place, its_kind, is_needed = by_name[name]
        moved = kind != "KEYWORD_ONLY" and (place, its_kind) != (at, kind)
        if moved or is_needed > needed:
            broken.append(name)
    old = [name for name, *_ in promised]
    return broken + [n for n, kind, needed in now if needed and "VAR" not in kind and n not in old]


def broken_options(promised, parser):
    """The options with which a command that was right would now fail."""
    now = options(parser)

    def still_takes(old, new):
        choices_kept = not new["choices"] or {*new["choices"]} >= {*old["choices"]} > set()
        return new["nargs"] == old["nargs"] and new["required"] <= old["required"] and choices_kept

    broken = [f for f, old in promised.items() if f not in now or not still_takes(old, now[f])]
    return broken + [flag for flag, new in now.items() if new["required"] and flag not in promised]


def test_every_name_takes_its_arguments(names):
    broken = {}
    for name, promised in names["calls"].items():
        thing = pkgutil.resolve_name(name)
        if not (isinstance(thing, type) and issubclass(thing, Exception)):
            broken[name] = broken_arguments(promised, thing)
    assert {name: arguments for name, arguments in broken.items() if arguments} == {}


def test_every_class_keeps_its_members(names):
    lost = []
    for name, members in names["members"].items():
        kind = pkgutil.resolve_name(name)
        fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
        has = {*dir(kind), *(field.name for field in fields)}
        lost += [f"{name}.{member}" for member in members if member not in has]
    assert lost == []


@pytest.mark.parametrize("function", [hmcjax.recover, hmcjax.screen])
def test_every_setting_is_still_a_keyword(function, names):
    assert {*names["settings"]} <= {name for name, *_ in parameters(function)}


def test_every_command_takes_its_options(names):
    for command, promised in names["commands"].items():
        assert broken_options(promised, commands(cli._parser())[command]) == [], command


def test_broken_promises_are_noticed():
    promised = parameters(lambda a, b=1, c=2, *, d=3, e=4: None)
    assert broken_arguments(promised, lambda a, b=1, c=2, f=0, *, e=4, d=3: None) == []
    assert broken_arguments(promised, lambda a, c=2, b=1, *, d, f: None) == [*"bcdef"]
    before, after = argparse.ArgumentParser(), argparse.ArgumentParser()
    for flag in ("--kept", "--gone", "--fewer"):
        before.add_argument(flag, choices="xy")
    after.add_argument("--kept", choices="xyz")
    after.add_argument("--fewer", choices="x")
    after.add_argument("--new", required=True)
    assert broken_options(options(before), after) == ["--gone", "--fewer", "--new"]


def test_the_commands_in_the_manual_are_understood():
    lines = (RECORD / "commands.txt").read_text(encoding="utf-8").splitlines()
    for _, command, *words in map(shlex.split, lines):
        assert cli._parser().parse_args([command, *words]).run.__module__.endswith(command)


@pytest.mark.filterwarnings("ignore::hmcjax.FitWarning")
@pytest.mark.parametrize("program", sorted(RECORD.glob("programs/*")), ids=lambda path: path.stem)
def test_the_programs_in_the_manual_run(program, tmp_path, monkeypatch):
    build, module = Settings.of, ModuleType("example")

    def capped(**settings):
        return build(**settings | {"effort": min(settings.get("effort") or 1, MOST_EFFORT)})

    monkeypatch.setattr(Settings, "of", staticmethod(capped))
    monkeypatch.setitem(sys.modules, "example", module)  # dataclasses look their module up
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    exec(compile(program.read_text(encoding="utf-8"), program, "exec"), vars(module))
    plt.close("all")
