import numpy as np
import pytest
from matplotlib.figure import Figure

from tests.comparison.doses import GRID, blob, dose, prism, rectangle
from tps_cli.checking import comparison_pages as sections
from tps_cli.core.grid import Grid
from tps_cli.core.patient import Patient
from tps_cli.dose.plot import plot_dose
from tps_cli.evaluation.checks import rounded_down
from tps_cli.evaluation.comparison import compare
from tps_cli.evaluation.gamma_criteria import GammaCriteria
from tps_cli.reports.pages import Document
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
    plot_dose(tmp_path / "dose.png", volume, PATIENT, high_dose_centre_cm(volume), [], "")
    assert (tmp_path / "dose.png").read_bytes().startswith(b"\x89PNG")


def test_the_sections_say_what_was_found():
    target = prism([rectangle(0, 2, -1, 0)], [0, 0.5], "_PTV", kind="PTV")
    hot = dose(lambda *p: 1.4 * blob(*p))
    with pytest.warns(match="1.4 times the reference"):
        comparison = compare(dose(blob), hot, GammaCriteria(), rois=[target], points_cm=np.array([PEAK_CM]))
    document = Document("Check")
    sections.add_verdict(document, comparison.gamma, warnings=["Beware."])
    sections.add_slices(document, comparison, PATIENT)
    sections.add_dvhs(document, comparison)
    sections.add_point_doses(document, comparison)
    document.closing([("Model", "Linac 1")], ["Beware."])
    texts = [text.get_text() for page in document.pages for text in page.texts]
    assert texts[1].startswith("FAIL") and "as in AAPM TG-218" in texts[2]
    assert {"Through the largest region that fails", "_PTV", "+40.00", "Linac 1", "Beware."} <= set(texts)


def test_a_rate_just_below_the_limit_is_not_rounded_up_to_it():
    assert [rounded_down(94.99), rounded_down(95.0), rounded_down(100.0)] == ["94.9", "95.0", "100.0"]
