import re
from xml.etree import ElementTree

import numpy as np
from analysis.made_up import healthy

from hmcjax.fitting import ranking
from hmcjax.physics.trace import Trace
from hmcjax.report.screen_page import screen_page, thumbnail

NAME = "<script>alert(1)</script>&.csv"


def fitted(name, spins, residual, warnings=""):
    numbers = {"spins": spins, "spins_from_25_khz": spins, "rms_residual": residual}
    return {"defect": name, "status": "fitted", "warnings": warnings, **numbers}


def dots(svg):
    path = ElementTree.fromstring(svg)[0].get("d")
    return np.array(re.findall(r"M(\d+) (\d+)", path), float)


def test_the_ranking_sorts_shows_pictures_and_leads_to_the_reports(show, tmp_path):
    failed = {"defect": NAME, "status": "failed", "error": f"Cannot read {NAME}."}
    rows = [fitted("NV10", 9, 0.1), failed, fitted("NV2", 11, 2e-5, NAME), fitted("NV3", 0, 0.03)]
    (tmp_path / "NV #2.html").write_text("<h1>The second defect</h1>")
    pictures = dict.fromkeys(["NV2", "NV3", "NV10"], thumbnail(healthy()))
    page = show(screen_page(ranking.rank(rows, [25, np.inf]), pictures, {"NV2": "NV #2.html"}))

    def order(heading=None):
        if heading:
            page.get_by_role("button", name=heading).click()
        return page.locator("tbody td:nth-child(2)").all_text_contents()

    assert order() == ["NV2", "NV10", "NV3", NAME]
    assert order("≥ 25 kHz") == ["NV3", "NV10", "NV2", NAME]
    assert order("RMS residual") == ["NV2", "NV3", "NV10", NAME]
    assert order("RMS residual") == ["NV10", "NV3", "NV2", NAME]
    assert order("defect")[1:] == ["NV2", "NV3", "NV10"]
    assert page.locator("tbody svg").count() == 3
    assert "3 fitted, 1 failed, 1 with a warning" in page.inner_text("main")
    page.get_by_role("link", name="NV2").click()
    assert page.inner_text("h1") == "The second defect"


def test_a_thumbnail_of_a_long_trace_is_small_and_keeps_a_dip_of_one_point():
    signal = np.ones(2001)
    signal[1500] = 0
    long = Trace(np.linspace(0.1, 8, 2001), signal, pulses=16, field_gauss=311)
    svg = thumbnail(healthy(shape=(2, 5), traces=(long,)))
    assert len(svg) < 12_000
    assert dots(svg)[dots(svg)[:, 1].argmax()].tolist() == [179, 46]


def test_a_thumbnail_of_a_sweep_over_pulses_spreads_its_points():
    sweep = Trace(np.full(3, 2.0), [1, 0.5, 0], pulses=[8, 16, 40], field_gauss=311)
    assert dots(thumbnail(healthy(traces=(sweep,))))[:, 0].tolist() == [2, 61, 238]
