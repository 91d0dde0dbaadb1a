"""The HTML report, in a real browser."""

from dataclasses import replace

import numpy as np
import pytest

from tests.browser import PROGRAM, chromium
from tests.comparison.doses import dose
from tests.dicom import makers as m
from tps_cli.checking.compare_dose import compare_dose
from tps_cli.checking.viewer import packing
from tps_cli.core.grid import Grid
from tps_cli.core.patient import Patient

GRID = Grid((-5.0, -3.9, -3.0), (0.25, 0.3, 0.2), (41, 27, 31))
WRONG_MM = (20, -12, 10)  # to the patient's left, front and head
MARKUP = "</script><img src=x onerror=alert(1)>$data &amp; é"


def ramp(x, y, z):
    return 20 + 0.1 * x + 0.2 * y + 0.3 * z


def in_target(x, y, z):
    return (np.abs(x - 2) < 0.6) & (np.abs(y + 1.2) < 0.7) & (np.abs(z - 1) < 0.5)


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    if not PROGRAM:
        pytest.skip("Chromium is not installed")
    with chromium(tmp_path_factory.mktemp("profile")) as opened:
        yield opened


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    """The target gets 8% too much, and holds the only bone."""
    target = m.roi("PTV", m.prism(m.rectangle(14, 26, -19, -5), np.arange(6, 15, 2)), "PTV")
    organ = m.roi(MARKUP, m.prism(m.circle(10, -20), np.arange(-10, 11, 2)))
    contours = m.rtstruct(organ, target, SpecificCharacterSet="ISO_IR 192")
    structures = m.save(contours, tmp_path_factory.mktemp("case") / "structures.dcm")
    doses = dose(ramp, GRID), dose(lambda *p: ramp(*p) * (1 + 0.08 * in_target(*p)), GRID)
    patient = Patient(GRID, dose(lambda *p: 1 + 0.5 * in_target(*p), GRID).values, np.ones(GRID.shape, bool))
    compared = compare_dose(*doses, structures=structures, all_checks=True)
    return replace(compared, patient=patient, title=MARKUP, warnings=(MARKUP,), subject=[(MARKUP, MARKUP)])


@pytest.fixture
def page(browser, result, tmp_path):
    result.save(tmp_path / "report.html")
    browser.open(tmp_path / "report.html")
    yield browser
    assert not browser.problems


def value(page, name):
    return float(page.text(f"#value-{name}").rstrip("% Gy"))


def place_mm(page):
    return np.array(page.text("#value-place").split(","), float)


def coloured_pixels(page, plane, test):
    """The count and the middle, as shares of the picture, of those whose r, g and b pass a test."""
    return page.run(f"""{{
        const {{width, height}} = {plane};
        const {{data}} = {plane}.getContext("2d").getImageData(0, 0, width, height);
        let count = 0, across = 0, down = 0;
        for (let i = 0; i < width * height; i++) {{
            const [r, g, b] = data.subarray(4 * i, 4 * i + 3);
            if ({test}) {{ count++; across += (i % width + 0.5) / width; down += (i / width) / height; }}
        }}
        [count, across / count, down / count] }}""")


def test_it_opens_at_the_worst_place_with_the_verdict_and_asks_for_nothing(page):
    assert page.text("#verdict").startswith("FAIL") and "PTV is 8.00% high" in page.text("header")
    assert place_mm(page) == pytest.approx(WRONG_MM)
    assert value(page, "reference") == pytest.approx(ramp(2, -1.2, 1), abs=0.01)
    assert (value(page, "local"), value(page, "density")) == (8, 1.5) and value(page, "gamma") > 1
    asked = [event["request"]["url"] for event in page.heard("Network.requestWillBeSent")]
    assert [url for url in asked if not url.startswith(("data:", "blob:"))] == [page.run("location.href")]


@pytest.mark.parametrize("plane", ["transverse", "coronal", "sagittal"])
def test_the_fault_its_contour_and_the_values_under_the_pointer_lie_on_the_right_side(page, plane):
    page.click("#no-rois")
    _, *fault = coloured_pixels(page, plane, "r > 200 && g < 110 && b < 110")
    assert (fault[0] > 0.5, fault[1] < 0.5) == (plane != "sagittal", True)  # left is right, and front is left
    page.click("#layers label:last-child")
    page.click("#rois input")
    assert coloured_pixels(page, plane, "r > 200 && g < 60 && b > 100")[1:] == pytest.approx(fault, abs=0.01)
    page.mouse("mouseMoved", f"#{plane}", *fault)
    assert place_mm(page) == pytest.approx(WRONG_MM, abs=1) and value(page, "local") == 8
    page.mouse("mouseMoved", f"#{plane}", 0.5, 0.7)
    assert value(page, "evaluated") == pytest.approx(ramp(*place_mm(page) / 10), abs=0.07)


def test_the_planes_scroll_and_a_row_leads_back(page):
    for _ in range(3):
        page.mouse("mouseWheel", "#transverse", deltaX=0, deltaY=100)
    assert page.text("figcaption span") == "Transverse, z = 4.0 mm" and value(page, "local") == 0
    page.click("#coronal", 0.3, 0.6)
    assert place_mm(page)[1] == -12 and place_mm(page)[0] < 0
    page.click("tr[data-place] td")
    assert place_mm(page) == pytest.approx(WRONG_MM)


def test_histograms_switch_and_users_text_stays_text(page):
    curves = "[...document.querySelectorAll('#dvh polyline')].map((curve) => curve.textContent)"
    assert page.run(curves) == ["PTV", "PTV", MARKUP, MARKUP]
    page.click("#rois input")
    assert page.run(curves) == [MARKUP, MARKUP]
    assert page.run("document.title") == page.text("#warnings li") == MARKUP
    assert page.run("[document.images.length, document.scripts.length]") == [0, 2]


def test_a_thinned_page_keeps_its_places_and_its_failures(browser, result, tmp_path, monkeypatch):
    monkeypatch.setattr(packing, "_MOST_VOXELS", 3000)
    replace(result, patient=None).save(tmp_path / "thin.html")
    browser.open(tmp_path / "thin.html", width=400)
    assert "the doses at 7.5 × 6 × 6 mm" in browser.text("#status")
    assert value(browser, "local") == 8 and value(browser, "gamma") > 1
    assert browser.run("document.documentElement.scrollWidth") <= 400


def test_noise_that_cannot_be_compressed_is_thinned_to_its_budget(monkeypatch):
    monkeypatch.setattr(packing, "_CT_BYTES", 5000)
    noise = dose(lambda *_: np.random.default_rng(0).uniform(0, 2, GRID.shape), GRID)
    assert 2000 < len(packing.pack_density(noise, GRID.bounds_cm)["codes"]) <= 5000
