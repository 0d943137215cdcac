"""The manual's examples run, its links lead somewhere, and its reference is complete.

Blocks fenced as `python` run from top to bottom, with one namespace and one empty folder for each
page. Those fenced as `py` need something that a test lacks. To keep this quick, `effort` is capped
at MOST_EFFORT: these tests show that examples run, and others that fits are right.
"""

import json
import re
import sys
from dataclasses import fields
from pathlib import Path
from types import ModuleType
from urllib.parse import unquote

import matplotlib.pyplot as plt
import pytest

import hmcjax
from hmcjax import mcmc, plots
from hmcjax.model.settings import Settings

MOST_EFFORT = 0.06
ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def name_of(path):
    return path.name


def read(path):
    return path.read_text(encoding="utf-8")


def examples(page):
    """Each is padded with empty lines, so that a traceback names its line in the page."""
    text = read(page)
    blocks = [block for block in FENCE.finditer(text) if block[1] == "python"]
    return ["\n" * text.count("\n", 0, block.start(2)) + block[2] for block in blocks]


def prose(page):
    return FENCE.sub("", read(page))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose(page)):
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    return broken


@pytest.fixture
def short_fits(monkeypatch):
    build = Settings.of

    def capped(**options):
        return build(**options | {"effort": min(options.get("effort") or 1, MOST_EFFORT)})

    monkeypatch.setattr(Settings, "of", staticmethod(capped))


@pytest.mark.filterwarnings("ignore::hmcjax.FitWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=name_of)
def test_examples_run(page, tmp_path, monkeypatch, short_fits):
    monkeypatch.chdir(tmp_path)
    module = ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", module)  # dataclasses look their module up
    plt.switch_backend("agg")
    for example in examples(page):
        exec(compile(example, page, "exec"), vars(module))
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_relative_links_lead_somewhere(page):
    assert broken_links(page) == []


def test_broken_links_are_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("## A title\n[a](#a-title) [b](#other) [c](page.md) [d](gone.md)")
    assert broken_links(page) == ["#other", "gone.md"]


@pytest.mark.parametrize("module", [hmcjax, mcmc, plots], ids=lambda module: module.__name__)
def test_the_reference_lists_every_public_name(module):
    section = read(ROOT / "docs/api.md").split(f"## `{module.__name__}`\n")[1].split("\n## ")[0]
    first_cells = " ".join(re.findall(r"^\| (`.*?) \|", section, re.MULTILINE))
    assert set(re.findall(r"`(\w+)[`(]", first_cells)) == set(module.__all__)


def test_every_setting_is_explained():
    text = read(ROOT / "docs/settings.md")
    assert [field.name for field in fields(Settings) if f"`{field.name}" not in text] == []


def test_notebooks_store_no_output_and_install_alike():
    installs = set()
    for notebook in NOTEBOOKS:
        code = [cell for cell in json.loads(read(notebook))["cells"] if cell["cell_type"] == "code"]
        assert not any(cell["outputs"] for cell in code), notebook.name
        installs.add("".join(code[0]["source"]))
    assert len(installs) == 1
