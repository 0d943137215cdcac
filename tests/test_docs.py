"""The manual's examples run, its links lead somewhere, and its reference is complete.

Blocks fenced as `python` and `console` run from top to bottom, with one namespace for each page.
The pages about spins share one folder, and so the tutorial's one fit. The commands in `sh` blocks
would each need a fit of their own, and are only parsed.
"""

import json
import re
import shlex
import sys
from pathlib import Path
from types import ModuleType
from urllib.parse import unquote

import matplotlib.pyplot as plt
import numpy as np
import pytest

import hmcjax
from hmcjax.commands import cli
from hmcjax.model.settings import DEFINITIONS, Settings
from hmcjax.physics.factors import FACTORS

DRAWS = 40  # after the whole warm-up: other tests show that a fit converges
ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
TUTORIAL, EXTENDING = DOCS / "tutorial.md", DOCS / "extending.md"
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def name_of(path):
    return path.name


def read(path):
    return path.read_text(encoding="utf-8")


def commands(block):
    """The arguments of each hmcjax command in it, up to a redirection or a comment."""
    lines = re.findall(r"(?:^\$ |^|&& )hmcjax ([^>#\n]*)", block, re.MULTILINE)
    return [shlex.split(line) for line in lines]


def run_examples(page, monkeypatch):
    module, text = ModuleType("example"), read(page)
    monkeypatch.setitem(sys.modules, "example", module)  # dataclasses look their module up
    plt.switch_backend("agg")
    for block in FENCE.finditer(text):
        if block[1] == "python":
            padding = "\n" * text.count("\n", 0, block.start(2))  # for a traceback's line numbers
            exec(compile(padding + block[2], page, "exec"), vars(module))
        elif block[1] == "console":
            for words in commands(block[2]):
                assert cli.main(words) == 0, f"{page.name}: hmcjax {shlex.join(words)}"
    plt.close("all")
    return module


def prose(page):
    return FENCE.sub("", read(page))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    slugs = {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}
    return slugs | set(re.findall(r"^::: (\S+)", read(page), re.MULTILINE))


def broken_links(page):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose(page)):
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    return broken


@pytest.mark.filterwarnings("ignore::hmcjax.FitWarning")
def test_the_tutorial_finds_its_spins_and_the_other_pages_build_on_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli.cache, "set_up", lambda wanted: None)  # the tests have their own
    build = Settings.of
    monkeypatch.setattr(Settings, "of", lambda **options: build(**options | {"draws": DRAWS}))
    tutorial = run_examples(TUTORIAL, monkeypatch)
    true = np.sort(tutorial.bath.a_par_khz)
    assert np.sort(tutorial.posterior.spins(0.9)["a_par_khz"]) == pytest.approx(true, abs=3)
    assert len(tutorial.posterior.neighbours()) == 1
    assert Path("run/report.html").is_file()
    for page in PAGES:
        if page not in (TUTORIAL, EXTENDING):
            run_examples(page, monkeypatch)


@pytest.mark.filterwarnings("ignore::hmcjax.FitWarning")
def test_the_examples_of_other_models_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(EXTENDING, monkeypatch)


@pytest.fixture
def pulse_loss(monkeypatch):
    factor = run_examples(DOCS / "architecture.md", monkeypatch).PulseLoss
    FACTORS.append(factor)
    yield
    FACTORS.remove(factor)


@pytest.mark.filterwarnings("ignore::hmcjax.FitWarning")
def test_a_new_factor_is_simulated_fitted_and_predicted(pulse_loss):
    bath, tau_us = hmcjax.Bath([28], [59]), np.linspace(0.3, 8, 64)
    lossy = {"field_gauss": 311, "factors": {"loss_per_pulse": 0.02}}
    trace = hmcjax.simulate(bath, tau_us, pulses=16, noise=0.005, **lossy)
    sites = hmcjax.Sites.from_couplings([-55, 28], [48, 59])
    stated = {"offset": 0.5, "amplitude": 0.5, "decay_us": np.inf, "bath_strength": 0}
    quick = {"couplings": "table", "capacity": 2, "effort": 0.2}
    posterior = hmcjax.recover(trace, sites, noise=0.005, **stated, **quick)
    assert np.median(posterior.draws["loss_per_pulse"]) == pytest.approx(0.02, rel=0.05)
    longer = hmcjax.simulate(bath, tau_us, pulses=32, noise=0, **lossy)
    assert posterior.predict(tau_us, pulses=32) == pytest.approx(longer.signal, abs=0.01)


def test_the_commands_that_are_not_run_have_real_options():
    blocks = [b[2] for page in PAGES for b in FENCE.finditer(read(page)) if b[1] == "sh"]
    found = [words for block in blocks for words in commands(block)]
    assert {words[0] for words in found} >= {"demo", "fit", "check", "screen", "update"}
    for words in found:
        cli._parser().parse_args(words)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_relative_links_lead_somewhere(page):
    assert broken_links(page) == []


def test_broken_links_are_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("## A title\n[a](#a-title) [b](#other) [c](page.md) [d](gone.md)")
    assert broken_links(page) == ["#other", "gone.md"]


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"^::: hmcjax\.(\w+)$", read(DOCS / "api.md"), re.MULTILINE))
    assert listed == {*hmcjax.__all__, "plots", "mcmc"}  # a module shows its own __all__


def test_every_setting_is_explained():
    text = read(DOCS / "settings.md")
    assert [setting.name for setting in DEFINITIONS if f"`{setting.name}" not in text] == []


def test_the_citation_names_this_version():
    assert f"\nversion: {hmcjax.__version__}\n" in read(ROOT / "CITATION.cff")


def test_notebooks_store_no_output_and_install_alike():
    installs = set()
    for notebook in NOTEBOOKS:
        code = [cell for cell in json.loads(read(notebook))["cells"] if cell["cell_type"] == "code"]
        assert not any(cell["outputs"] for cell in code), notebook.name
        installs.add("".join(code[0]["source"]))
    assert len(installs) == 1
