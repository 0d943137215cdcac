from dataclasses import replace
from html.parser import HTMLParser
from itertools import combinations

import numpy as np
import pytest
from analysis.made_up import (
    TAU_US,
    TRUE,
    cloud,
    crowded,
    healthy,
    posterior,
    relaxed,
    statistics,
    trace,
)

from hmcjax.physics.simulate import Bath, simulate
from hmcjax.report.page import as_page

NAME = '</script><script>alert("$\\x$")</script>&\x1b[2J.csv'


class Page(HTMLParser):
    """The tags and the visible text of a page."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)

    def handle_data(self, data):
        if self.tags[-1:] != ["script"]:
            self.text += data


@pytest.fixture(scope="module")
def result():
    made = relaxed(traces=(trace(name=NAME),), stated_noise=[0.001])
    reference = {"label": [NAME], "a_par_khz": [78.0], "a_perp_khz": [29.0]}
    return made.with_extra(NAME, {NAME: [None]}).with_extra("reference", reference)


@pytest.fixture(scope="module")
def html(result, tmp_path_factory):
    return (result.save(tmp_path_factory.mktemp("run")) / "report.html").read_text(encoding="utf-8")


def drawn(page):
    page.wait_for_selector("body[data-drawn]")
    return page


def column(page, source, name="y"):
    return np.array(page.evaluate(f"report.traces[0].sources.{source}.data.{name}"), float)


def shown_range(page):
    return page.evaluate(
        "['start', 'end'].map((end) => report.traces[0].plots.bottom.x_range[end])"
    )


def test_the_answer_comes_first_and_the_diagnostics_last(result, html):
    text = Page(html).text
    parts = ["3 spins found", result.warnings[0], "Assumed: levels m_s = 0, −1", "78.00"]
    parts += ["Couplings", "Number of spins", "have seen?", "Against the reference", "Diagnostics"]
    places = [text.index(part) for part in parts]
    assert places == sorted(places)
    assert "No check raised a warning" not in text


def test_names_stay_text(result, html):
    assert Page(html).tags.count("script") == Page(as_page(healthy())).tags.count("script")
    notebook = Page(result._repr_html_())
    assert NAME in Page(html).text and NAME in notebook.text and "script" not in notebook.tags
    assert "\x1b" not in repr(result) and "<script>" in repr(result)


def test_the_trace_zooms_and_a_chosen_spin_shows_its_own_dips(show, html):
    page = drawn(show(html))
    assert NAME in page.text_content("header")
    for figure in page.locator("figure").all():
        assert figure.bounding_box()["height"] > 200
    assert np.isnan(column(page, "alone")).all()

    page.get_by_role("cell", name="-23.00", exact=True).click()
    alone, without = trace(noise=0, spins=TRUE[2:]).signal, trace(noise=0, spins=TRUE[:2]).signal
    np.testing.assert_allclose(column(page, "alone")[:-1], alone, atol=0.01)
    np.testing.assert_allclose(column(page, "residual"), trace().signal - without, atol=0.015)
    page.get_by_role("button", name="Next dip").click()
    start, end = shown_range(page)
    assert start < TAU_US[np.abs(trace(noise=0).signal - without).argmax()] < end < start + 3

    page.get_by_role("button", name="Whole trace").click()
    box = page.locator(".plots").bounding_box()
    page.mouse.move(box["x"] + 0.5 * box["width"], box["y"] + 100)
    page.mouse.down()
    page.mouse.move(box["x"] + 0.7 * box["width"], box["y"] + 120, steps=3)
    page.mouse.up()
    assert shown_range(page) == pytest.approx([4, 5.8], abs=0.4)


@pytest.mark.parametrize("count", [5, 60])
def test_every_spin_has_a_label_and_none_overlap(show, count):
    page = drawn(show(as_page(crowded(count))))
    boxes = page.locator("#couplings .label:visible").evaluate_all(
        "(labels) => labels.map((label) => label.getBoundingClientRect().toJSON())"
    )
    assert len(boxes) == count
    for a, b in combinations(boxes, 2):
        across = max(a["left"], b["left"]) >= min(a["right"], b["right"])
        assert across or max(a["top"], b["top"]) >= min(a["bottom"], b["bottom"])
    page.locator("#couplings .label", has_text="4").first.click()
    assert page.input_value("select") == "4"


def test_a_sweep_over_pulses_is_plotted_against_pulses(show):
    pulses = np.arange(64, 0, -8)
    sweep = simulate(Bath(*TRUE.T), np.full(8, 2.1), pulses=pulses, field_gauss=311, decay_us=30)
    page = drawn(show(as_page(healthy(traces=(sweep,)))))
    assert page.evaluate("report.traces[0].plots.bottom.below[0].axis_label") == "number of pulses"
    assert column(page, "residual", "x").tolist() == sorted(pulses)


def test_the_barest_run_still_has_a_report(show):
    empty = posterior([cloud(np.random.default_rng(0), 2, probability=0, shape=(1, 1))])
    one_rung = {"betas": np.ones(1), "swaps_tried": np.zeros(0), "swaps_accepted": np.zeros(0)}
    one_rung |= dict.fromkeys(["moves_tried", "moves_accepted"], np.ones((2, 1)))
    bare = replace(empty, traces=(trace()[:1],), warmup={}, statistics=statistics(1, **one_rung))
    assert "No spin found" in drawn(show(as_page(bare))).inner_text("h1")
