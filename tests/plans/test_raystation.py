"""Five brain metastases, against the dose of another planning system.

The linac that was planned for is not the one that was scanned, so the doses are rescaled by one factor.
"""

import numpy as np
import pytest

import tps_cli as tps
from benchmarks.plan_checks import elekta_beam
from tps_cli.formats.dicom.rtdose import write_dose


@pytest.fixture(scope="module")
def check(reference_data, tmp_path_factory):
    folder = reference_data("third-party/dicom/raystation-brain")
    reference_data("third-party/beams/elekta-sl25")
    beam = elekta_beam(tmp_path_factory.mktemp("elekta"))

    def run(technique, *delivery, **options):
        case = tps.CaseChoice(folder, f"rtplan_{technique}.dcm")
        return tps.check_plan(case, *delivery, beam=beam, rois=["PTV_1"], **options)

    return run


@pytest.mark.parametrize("technique", ["imrt", "vmat"])
def test_both_plans_pass_every_check_in_all_twelve_targets(check, technique):
    result = check(technique, tps.Planned(arc_step_deg=4), rescale=True)
    assert result.passed and result.comparison.gamma.pass_rate > 99, result
    assert sum(target.judged for target in result.verdict.targets) == 12
    assert result.comparison.scale == pytest.approx(1, abs=0.07)


def test_ten_per_cent_too_much_fails_though_the_bath_carries_gamma(check, tmp_path):
    ours = check("imrt")
    dose = ours.comparison.evaluated
    hot = tps.Volume(dose.grid, dose.values * np.float32(1.1))
    write_dose(tmp_path / "hot.dcm", hot, plan_file=ours.plan.path)
    result = check("imrt", dose=tmp_path / "hot.dcm")
    assert result.comparison.gamma.passed and not result.passed
    assert [failure.value for failure in result.verdict.failures] == pytest.approx([-9.09] * 13, abs=0.01)
