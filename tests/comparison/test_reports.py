import numpy as np
import pytest
from matplotlib.figure import Figure

from tests.comparison.doses import GRID, blob, dose, prism, rectangle
from tps_cli.checking import pdf
from tps_cli.checking.analysis import Analysis
from tps_cli.checking.region import DosePair
from tps_cli.checking.report import DoseComparison
from tps_cli.checking.verdict import judge
from tps_cli.core.grid import Grid
from tps_cli.core.patient import Patient
from tps_cli.core.structures import StructureSet
from tps_cli.core.timing import Timing
from tps_cli.dose.plot import dose_figure
from tps_cli.evaluation.checks import rounded_down
from tps_cli.reports.pages import Document, save_figure
from tps_cli.reports.slices import draw_isodoses, high_dose_centre_cm

PEAK_CM = (1, -0.6, 0.4)  # to the patient's left, front and head
PATIENT = Patient(GRID, dose(blob).values, np.ones(GRID.shape, bool))


def test_slices_show_dose_and_density_on_the_side_where_they_are():
    axes = Figure().subplots(1, 3)
    draw_isodoses(axes, dose(blob), PATIENT, PEAK_CM)
    for one, peak, sides in zip(axes, [(1, -0.6), (1, 0.4), (-0.6, 0.4)], ["LA", "LS", "AS"], strict=True):
        innermost = one.collections[0].get_paths()[-1].get_extents()
        assert innermost.get_points().mean(axis=0) == pytest.approx(peak, abs=0.02)
        density, (left, right, bottom, top) = one.images[0].get_array(), one.images[0].get_extent()
        share = (np.array(np.unravel_index(density.argmax(), density.shape)) + 0.5) / density.shape
        assert (left + share[1] * (right - left), bottom + share[0] * (top - bottom)) == pytest.approx(peak)
        x, y = (one.transData + one.transAxes.inverted()).transform(peak)
        labels = {text.xy: text.get_text() for text in one.texts}
        assert labels[round(x), 0.5] + labels[0.5, round(y)] == sides
        assert y > 0.5


def test_slices_go_through_the_larger_of_two_targets():
    two = dose(lambda x, y, z: np.maximum(blob(x, y, z), 2.0 * (np.abs(x + 2) + np.abs(y) + np.abs(z) < 0.3)))
    assert high_dose_centre_cm(two) == pytest.approx(PEAK_CM)


@pytest.mark.parametrize("volume", [dose(lambda *_: 0.0), dose(blob, Grid((0, 0, 0), (1, 1, 1), (3, 3, 1)))])
def test_an_empty_or_flat_dose_can_be_plotted(tmp_path, volume):
    save_figure(tmp_path / "dose.png", dose_figure(volume, PATIENT, high_dose_centre_cm(volume), [], ""))
    assert (tmp_path / "dose.png").read_bytes().startswith(b"\x89PNG")


def test_the_first_page_says_what_failed_and_targets_come_first():
    target = prism([rectangle(0, 2, -1, 0)], [0, 0.5], "_PTV", kind="PTV")
    organ = prism([rectangle(0.8, 1.2, -0.8, -0.4)], [0.3, 0.5], "Hotter organ")
    analysis = Analysis.of(StructureSet((organ, target)), None, 3, 5, False, [], None, [], [])
    doses = dose(blob), dose(lambda *p: 1.4 * blob(*p))
    with pytest.warns(match="1.4 times the reference"):
        comparison = analysis.compare(*doses, np.array([PEAK_CM]), None)
    verdict = judge(comparison, DosePair(*doses), analysis)
    said = {"warnings": ("Beware.",), "provenance": [("Model", "Linac 1")], "patient": PATIENT}
    document = Document("Check")
    pdf.fill(document, DoseComparison(comparison=comparison, verdict=verdict, timing=Timing(), **said))
    first, *others = ([text.get_text() for text in page.texts] for page in document.pages)
    assert first[1].startswith("FAIL") and first[2].startswith("Target _PTV is 40.00% high (limit ±5%), at (")
    assert any("as in AAPM TG-218" in text for text in first) and first.index("_PTV") < first.index("gamma")
    later = sum(others, [])  # noqa: RUF017
    assert {"+40.0%", "+40.00", "Linac 1", "Beware."} <= set(later)
    assert later.index("_PTV") < later.index("Hotter organ")


def test_a_rate_just_below_the_limit_is_not_rounded_up_to_it():
    assert [rounded_down(94.99), rounded_down(95.0), rounded_down(100.0)] == ["94.9", "95.0", "100.0"]
