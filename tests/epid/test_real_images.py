"""Three Varian panels' images. The demo machine stands in for their linacs."""

import numpy as np
import pytest

from benchmarks.epid import MODULATED, OPEN, half_widths_cm, peaks_cm
from tps_cli.dose.compute_dose import compute_dose
from tps_cli.dose.phantoms import Phantom
from tps_cli.epid.conversion import to_fluence
from tps_cli.epid.files.rtimage import read_image
from tps_cli.epid.fit_epid_kernel import fit_epid_kernel
from tps_cli.epid.portal_images import PortalImages

PHANTOM = Phantom((20, 20, 12), 1.0)


@pytest.fixture
def fitted(reference_data, choice, tmp_path):
    """Fit a panel's kernel, and see that its open fields have their jaws' size."""

    def fit(panel):
        paths = sorted(reference_data(OPEN).glob(f"{panel}*.dcm"))
        kernel = fit_epid_kernel(paths, beam=choice, out=tmp_path / "kernel").kernel
        for image in map(read_image, paths):
            fluence = to_fluence(image, kernel).fluence
            assert half_widths_cm(fluence) == pytest.approx(image.acquisition.jaws.size_cm, abs=0.15)
            assert fluence.values.max() < 1.3 * image.acquisition.mu
        return paths, tmp_path / "kernel"

    return fit


def test_dose_follows_the_mu(fitted, choice):
    paths, kernel = fitted("as1200_sid100")
    many, few = (compute_dose(PHANTOM, PortalImages([path], [kernel]), beam=choice).dose for path in paths)
    assert many.values.max() / few.values.max() == pytest.approx(5.01, abs=0.03)


@pytest.mark.parametrize(
    ("panel", "name", "number", "peaks"),
    [("as1200_sid150", "picket_fence", 26, 10), ("as1000", "mlc_speed", 0, 3)],
)
def test_modulated_images_line_up_with_their_plans(
    fitted, reference_data, choice, panel, name, number, peaks
):
    folder = reference_data(MODULATED)
    delivery = PortalImages([folder], [fitted(panel)[1]], [number])
    found = (
        compute_dose(PHANTOM, delivery, plan=folder / f"{name}_rtplan.dcm", beam=choice).imaged[0].comparison
    )
    planned_cm, measured_cm = peaks_cm(found.planned), peaks_cm(found.measured)
    assert len(planned_cm) == peaks
    assert np.abs(planned_cm[:, None] - measured_cm).min(axis=1).max() < 0.1
