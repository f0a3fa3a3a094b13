"""The page while the light, the axis or the config changes."""

import re
import shutil
import time
from pathlib import Path

import numpy as np
import pytest

from linestream.sim_instrument.simulation import simulate

CALIBRATION = '[response]\nshape = "gaussian"\nfwhm = 1.0\ntolerance = 0.0\n[solver]\nfalse_alarm = 1e-9\n'
TABLES = """
[[watch]]
name = "lamp"
position = 10
[[watch]]
name = "2"
laser = true
[[watch]]
name = "Excitationtemperature of the plasma"
formula = "100 / lamp"
[[alarm]]
name = "dim"
watch = "lamp"
when = "intensity"
below = 50
"""
DEFAULTS = {"brightness": 100.0, "shift": 0.0, "start": 0.0, "level": 10.0, "samples": 301, "point": 0}


def start(site, tables=TABLES, calibration=CALIBRATION, **keys):
    shutil.copy(Path(__file__).with_name("lamp_driver.py"), site.folder)
    site.start_daemon({"driver": "lamp_driver:Lamp", **keys}, calibration, tables)


@pytest.fixture(scope="module")
def lamp(module_site):
    start(module_site)
    module_site.start_view()
    return module_site


@pytest.fixture
def tab(lamp, open_tab):
    lamp.set(**DEFAULTS)
    sequence = lamp.ask("scan")["sequence"]
    tab = open_tab(lamp)
    tab.page.wait_for_function(f"() => parseInt(document.getElementById('summary').textContent) >= {sequence}")
    return tab


def test_a_frozen_scan_stays_while_the_watches_go_on(tab, lamp):
    tab.page.click("#freeze")
    summary = tab.text("#summary")
    lamp.set(brightness=25.0)
    tab.expect("#raised").to_have_text("alarm: dim")
    tab.expect("#watch-rows tr >> nth=0").to_contain_text(re.compile(r"intensity2[45]\.\d"))
    assert tab.text("#summary") == summary
    assert float(tab.download("lines")[0]["intensity"]) == pytest.approx(100, abs=2)
    tab.page.click("#freeze")
    tab.next_scan()


def test_freezing_holds_the_scan_on_screen_though_another_page_has_gone_on(tab, lamp, open_tab):
    lamp.set(samples=6001)
    tab.expect("#count").to_have_text("114")
    other, held = open_tab(lamp), []
    tab.page.route(re.compile("whole="), lambda route: held.append(route))
    tab.page.click("#freeze")
    summary = tab.text("#summary")
    for _ in range(6):
        other.next_scan()
    held[0].continue_()
    tab.page.wait_for_function("() => Bokeh.documents[0].get_model_by_name('scan-samples').data.x.length == 6001")
    assert tab.text("#summary") == summary


def test_watches_keep_their_order_and_their_words_and_each_error_is_named(tab):
    names = ["lamp", "2", "Excitationtemperature of the plasma"]
    tab.expect("#watch-rows label").to_have_text(names)
    tab.expect(".strip:visible h3").to_have_text([*names, "lamp", "lamp"])
    tab.expect(".strip:visible .error-kind").to_have_text(["noise only", "whole error", *["noise only"] * 3])
    tab.page.set_viewport_size({"width": 390, "height": 844})
    rows_of_first_word = """node => {
        const range = new Range();
        range.setStart(node.firstChild, 0), range.setEnd(node.firstChild, 21);
        return new Set([...range.getClientRects()].map((box) => box.top)).size;
    }"""
    assert tab.page.locator("#watch-rows label span").last.evaluate(rows_of_first_word) == 1
    assert tab.drawn("watch2-points", "y")[-1] == pytest.approx(1, abs=0.02)


def test_the_title_of_a_trend_follows_its_line(tab, lamp):
    tab.row(1).click()
    title = tab.expect(".strip:has(#position) h3")
    title.to_have_text(re.compile(r"Line (20\.0|19\.9)"))
    lamp.set(shift=0.35)
    title.to_have_text(re.compile(r"Line 20\.3"))
    tab.row(0).click()
    config = lamp.folder / "daemon.toml"
    for old, new in (("lamp", "renamed"), ("renamed", "lamp")):
        title.to_have_text(old)
        config.write_text(re.sub(rf'{old}"', f'{new}"', config.read_text()))
        lamp.ask("reload")
    title.to_have_text("lamp")


def test_a_zoom_ends_with_its_axis(tab, lamp):
    tab.zoom(8, 12)
    lamp.set(start=0.2)
    tab.expect("#facts").to_contain_text("start = 0.2")
    tab.next_scan()
    tab.expect("#unzoom").to_be_visible()
    lamp.set(start=15.0)
    tab.expect("#unzoom").to_be_hidden()
    assert tab.x_range("scan") == pytest.approx([15, 45])


def test_every_line_in_sight_of_a_long_scan_has_its_curve(tab, lamp):
    lamp.set(samples=20_001)
    tab.expect("#count").to_have_text("394")
    tab.page.click("#freeze")
    tab.zoom(1500, 1550)
    count = int(tab.text("#count").split()[0])
    assert len(tab.drawn("scan-curves", "x")) >= count >= 9
    assert len(tab.download("fit")[0]) >= 5 + count


def test_a_long_scan_shows_its_progress(tab, lamp):
    lamp.set(point=50)
    tab.expect("#progress").to_have_text("point 50 of 200, 1 min 30 s left")
    lamp.set(point=0)
    tab.expect("#progress").to_be_hidden()


def test_the_share_of_clipping_counts_from_a_negative_background(site, open_tab):
    start(site, "", CALIBRATION + "[detector]\nsaturation = 100\n", level=-300.0)
    site.start_view()
    open_tab(site).expect("#clipping").to_contain_text(re.compile("Peak 2[34] %"))


def test_an_alarm_that_is_older_than_the_trend_has_its_true_start_and_its_shading(site, open_tab):
    """Without a journal the trend begins with the view, as it does with the span."""
    shutil.copy(Path(__file__).with_name("lamp_driver.py"), site.folder)
    site.start_daemon({"driver": "lamp_driver:Lamp", "brightness": 25.0}, CALIBRATION, TABLES, journal=None)
    first = site.ask("scan")
    while site.ask("scan")["time"] < first["time"] + 2:
        pass
    since = time.strftime("%H:%M:%S", time.localtime(site.ask("status")["raised"]["dim"]["since"]))
    assert site.ask("status")["raised"]["dim"]["since"] <= first["time"]
    site.start_view()
    tab = open_tab(site)
    tab.expect("#lanes .spell").to_have_attribute("title", re.compile(f"^dim: {since}, for"))
    assert len(tab.drawn("watch0-alarms", "start")) == 1


@pytest.mark.parametrize("case", ["calibrated", "learned", "no control socket"])
def test_the_modes_of_a_drifting_cavity_hold_still(site, open_tab, case):
    simulation = site.stack.enter_context(simulate("keysight-scope"))
    if case == "learned":
        site.start_daemon(simulation.instrument, None)
    elif case == "calibrated":
        site.start_daemon(simulation.instrument, simulation.calibration)
    else:
        site.start_daemon(simulation.instrument, simulation.calibration, stream={"publish": "tcp://127.0.0.1:*"})
    site.start_view()
    tab = open_tab(site)
    tab.expect("#axis-name").to_contain_text("From the ")
    for _ in range(5):
        tab.next_scan()
        x, fit = np.array(tab.model("scan-samples", "[Array.from(model.data.x), Array.from(model.data.fit)]"))
        assert abs(x[abs(x) < 700][fit[abs(x) < 700].argmax()]) < 5
    tab.page.click("#freeze")
    scan, fit = tab.download("scan"), tab.download("fit")
    assert [row["position (MHz)"] for row in scan] == [row["position (MHz)"] for row in fit]


def test_a_sweep_that_cannot_be_calibrated_is_shown_with_its_cause(site, open_tab):
    simulation = site.stack.enter_context(simulate("keysight-scope", effects=["invert"]))
    instrument = {key: value for key, value in simulation.instrument.items() if key != "invert"}
    site.start_daemon(instrument, simulation.calibration)
    site.start_view()
    tab = open_tab(site)
    tab.expect("#notices").to_contain_text("invert")
    tab.expect("body").to_have_attribute("data-tone", "doubt")
    tab.expect("#scan.blank").to_be_visible()
