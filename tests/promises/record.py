"""Record what a release promises, into a new folder `release_X_Y_Z/`. The tests only read those.

Run it once, as the release is made: `python record.py CHECKOUT`.
"""

import dataclasses
import importlib
import inspect
import json
import math
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np

import hmcjax

RECORD = Path(__file__).with_name("release_0_1_0")  # which also holds the traces of later ones
RELEASES = sorted(RECORD.parent.glob("release_*"))
NEW_RECORD = RECORD.with_name(f"release_{hmcjax.__version__.replace('.', '_')}")
NEW_TAU_US = np.linspace(0.2, 12, 15)
SCORING = {
    "hmcjax.analysis.metrics": [
        *("score", "Score", "baseline_probability", "spins_above_baseline", "plausible_sites")
    ],
    "hmcjax.analysis.reference": ["compare", "published_spins"],
}
# Only what the manual names is public, whatever its spelling.
WORD_IN_CODE = re.compile(r"(?:`|\.)(\w+)")

TABLE = {"couplings": "table", "capacity": 6, "effort": 0.06, "noise": 0.02, "offset": 0.5}
TABLE |= {"amplitude": 0.5, "decay_us": math.inf, "bath_strength": 0.0}
RELAXED = {"capacity": 6, "effort": 0.02}
SHORT_TABLE = hmcjax.Sites.from_couplings([12, -35, 60, -80, 110, 45], [15, 22, 40, 35, 50, 60])
# With no distant bath, whose rounding depends on the linear algebra library.
DIAMOND = hmcjax.diamond(min_khz=0, radius_ang=7)
SILICON_CARBIDE = hmcjax.silicon_carbide(min_khz=0, radius_ang=7)


def trace(name):
    return hmcjax.read_trace(RECORD / f"{name}.csv")


def runs():
    """The arguments of `recover` for each saved run."""
    first, second = trace("first"), trace("second")
    return {
        "relaxed": ([first], DIAMOND, RELAXED),
        "relaxed-killed": ([first, second], DIAMOND, RELAXED),
        "table": ([first], SHORT_TABLE, TABLE),
        "table-killed": ([first], SHORT_TABLE, TABLE),
        "sic": ([first], SILICON_CARBIDE, TABLE),
    }


def parameters(function):
    """Each argument's name, kind, and whether it must be given."""
    listed = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, p.default is p.empty] for p in listed if p.name != "self"]


def options(parser):
    """Each option's and each positional argument's form."""
    return {
        flag: {"nargs": a.nargs, "required": a.required, "choices": list(a.choices or ())}
        for a in parser._actions
        for flag in a.option_strings or [a.metavar]
    }


def commands(parser):
    return parser._subparsers._group_actions[0].choices


def record_names(manual):
    from hmcjax.commands.cli import _parser
    from hmcjax.model.settings import Settings

    named, calls, members = set(WORD_IN_CODE.findall(manual)), {}, {}
    modules = dict.fromkeys(("hmcjax", "hmcjax.plots", "hmcjax.mcmc")) | SCORING
    for path, names in modules.items():
        module = importlib.import_module(path)
        for name in names or module.__all__:
            thing, key = getattr(module, name), f"{path}:{name}"
            is_class = inspect.isclass(thing)
            calls[key] = [] if is_class and issubclass(thing, Exception) else parameters(thing)
            if is_class and not issubclass(thing, Exception):
                fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
                members[key] = sorted({*dir(thing), *(field.name for field in fields)} & named)
                for member in members[key]:
                    if callable(method := getattr(thing, member, None)):
                        calls[f"{key}.{member}"] = parameters(method)
    record = {
        "calls": calls,
        "members": members,
        "settings": [field.name for field in dataclasses.fields(Settings)],
        "commands": {name: options(parser) for name, parser in commands(_parser()).items()},
    }
    write_json("names.json", record)


def write_json(name, record):
    """With one line for each entry of each section."""

    def section(entries):
        if not isinstance(entries, dict):
            return json.dumps(entries)
        lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        return "{\n" + ",\n".join(lines) + "\n }"

    sections = ",\n".join(f' "{key}": {section(value)}' for key, value in record.items())
    (NEW_RECORD / name).write_text(f"{{\n{sections}\n}}\n")


def record_run(name):
    """A run whose name ends in "killed" gets SIGKILL after its first checkpoint."""
    from hmcjax.mcmc.run import Run

    traces, sites, settings = runs()[name]
    advance = Run.advance

    def advance_or_die(run):
        if name.endswith("killed") and (NEW_RECORD / name / "checkpoint" / "state.npz").exists():
            os.kill(os.getpid(), signal.SIGKILL)
        advance(run)

    Run.advance = advance_or_die
    hmcjax.recover(traces, sites, out=NEW_RECORD / name, report=False, **settings)


def record_answers():
    answers = {}
    for name in ("relaxed", "table"):
        saved = hmcjax.load(NEW_RECORD / name)
        answers[name] = {
            "draw_sums": {key: float(np.nansum(x)) for key, x in saved.draws.items()},
            "predicted": saved.predict(NEW_TAU_US).tolist(),
            "band": np.array(saved.band(NEW_TAU_US, pulses=8, transition=1)).tolist(),
            "residual_rms": saved.residual_rms().tolist(),
        }
    write_json("answers.json", answers)


def record_all(checkout):
    NEW_RECORD.mkdir()
    files = [checkout / "README.md", *sorted(checkout.glob("docs/*.md"))]
    record_names("\n".join(file.read_text(encoding="utf-8") for file in files))
    for name in ("relaxed", "relaxed-killed", "table", "table-killed"):
        subprocess.run([sys.executable, __file__, "--run", name])
    hmcjax.screen([trace("first")], SHORT_TABLE, out=NEW_RECORD / "screen", report=False, **TABLE)
    (NEW_RECORD / "screen" / "index.html").unlink()
    record_answers()
    for lock in NEW_RECORD.rglob(".lock"):
        lock.unlink()


if __name__ == "__main__":
    if sys.argv[1] == "--run":
        record_run(sys.argv[2])
    else:
        record_all(Path(sys.argv[1]))
