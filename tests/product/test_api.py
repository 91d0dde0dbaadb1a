"""The Python interface is a promise: a change to this file's list must only ever add to it."""

import inspect
import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest

import tps_cli as tps
from tps_cli import api

ROOT = Path(__file__).parents[2]
BEAM = tps.BeamChoice(str(ROOT / "tests/stored/beam-v1/beams"))
SMALL = tps.Phantom((10, 10, 10), 1), tps.Field(tps.Jaws.centred(5, 5))

# Each name's parameters. Those after * are given by keyword, and those with = have a default.
PROMISED = {
    "BeamChoice": "beam_data= machine= energy= resources= chooser=",
    "BeamSet": "field= target= margin_cm= angles= four_pi= plan= numbers= isocentre_cm= ssd_cm=",
    "BeamletFile": "path far_grid beams roi_names nonzeros fingerprint about",
    "BeamletOptions": "beamlet_cm= context_radius_cm= threshold= far_spacing_cm= aligned= supersample= "
    "batch_mb=",
    "Calculation": "algorithm= integrator= spacing_cm= device= resources= cache= converged=",
    "CaseChoice": "folder plan= structures= ct= body= densities= density_curve=",
    "Field": "jaws mu= ssd_cm= gantry_deg= collimator_deg= couch_deg= arc_deg=",
    "GammaCriteria": "percent= dta_mm= cutoff_percent= local= pass_rate_percent= normalisation= max_gamma=",
    "Grid": "origin_cm spacing_cm counts",
    "InputError": "cause remedy= * file= line=",
    "Jaws": "x1_cm x2_cm y1_cm y2_cm",
    "MissingTags": "sid_cm= sad_cm= pixel_mm= offset_cm= invert=",
    "OpenField": "field isocentre_cm= ssd_cm=",
    "Patient": "grid density body",
    "Phantom": "size_cm= voxel_cm= slabs=",
    "Planned": "beams= arc_step_deg=",
    "PortalImages": "images kernels beams= by_hand= missing= criteria= aim=",
    "Volume": "grid values",
    "VoxelPhantom": "patient rois=",
    "check_plan": "case delivery= * dose= beam= calculation= criteria= rescale= rois= within= metrics= "
    "points= out= dvh= save_dose=",
    "compare_dose": "reference evaluated * criteria= rescale= structures= rois= within= metrics= points= "
    "out= dvh=",
    "compare_poly_ca": "beam= calculation= * both_algorithms= tolerance_percent= out=",
    "compute_beamlets": "subject beams * out beam= calculation= options= voxel_cm= grid_like= workers= "
    "scheduler= resume=",
    "compute_dose": "subject delivery= * plan= beam= calculation= points= prescribe_gy= grid_like= out= "
    "per_beam= curves= plot=",
    "fit_bragg": "files * peaks= spacing_mm= first_depth_mm= expected= tolerance_mm= out= fitted= plot=",
    "fit_epid_kernel": "images * beam= calculation= flood_corrected= flood_sid_cm= fields= mu= missing= out= "
    "report=",
    "fit_spot": "file * model= components= shared_centre= background= peaks= spacing_mm= first_depth_mm= "
    "out= fitted= plot=",
    "gamma_index": "reference evaluated criteria * mask=",
    "generate_beam_parameters": "beam= * spectrum_form= detector_mm= polar_bins= report=",
    "generate_field_dose_image": "source * beam_number= beam= calculation= out=",
    "generate_ideal_model": "spectrum beam= * polar_bins=",
    "import_beam_data": "paths= * beam_data= resources= machine= energy= calibration= ssd_cm= factor_ssd_cm= "
    "factor_depth_cm= replace_existing= chooser=",
    "open_beamlets": "path",
    "reconstruct_spot": "file * wiring= components= elliptical= centre_cm= peaks= spacing_mm= out= dose= "
    "plot=",
    "sum_beamlets": "path * weights= out= far=",
    "use_threads": "count",
}


def parameters(name):
    words = []
    for parameter in inspect.signature(getattr(tps, name)).parameters.values():
        words += ["*"] * (parameter.kind is parameter.KEYWORD_ONLY and "*" not in words)
        words.append(parameter.name + "=" * (parameter.default is not parameter.empty))
    return " ".join(words)


def test_the_exported_names_and_their_parameters_are_those_promised():
    """New names may join them, and new parameters that have a default and come last."""
    for name, promised in PROMISED.items():
        assert name in tps.__all__
        now, then = parameters(name).partition("*"), promised.partition("*")
        positional, added = now[0].split()[: len(then[0].split())], now[0].split()[len(then[0].split()) :]
        assert positional == then[0].split(), name
        assert set(then[2].split()) <= set(now[2].split()), name
        assert all(new.endswith("=") for new in {*added, *now[2].split()} - set(then[2].split())), name
    assert dir(tps) == [name for name in dir(api) if not name.startswith("_")]
    assert not hasattr(tps, "PatientSetup")


@pytest.mark.parametrize("name", tps.__all__)
def test_every_export_describes_itself_and_what_it_is_given(name):
    exported = getattr(tps, name)
    assert exported.__doc__ and not exported.__doc__.startswith(f"{name}(")  # as a bare dataclass has it
    is_returned = name in ("BeamletFile", "Dose", "Gamma", "Plan", "Scan") or hasattr(exported, "save")
    given = () if is_returned else inspect.signature(exported).parameters
    assert [parameter for parameter in given if f"`{parameter}`" not in exported.__doc__] == []


def test_the_version_is_that_of_the_installed_package():
    assert tps.__version__ == version("tps-cli")


def test_the_manual_names_every_export():
    assert set(tps.__all__) <= set(re.findall(r"\w+", (ROOT / "docs/python.md").read_text("utf-8")))


def test_the_manual_imports_nothing_internal():
    for path in ROOT.glob("docs/*.md"):
        assert not re.search(r"(from|import) tps_cli\.", path.read_text("utf-8")), path


def test_importing_the_package_loads_neither_numpy_nor_numba():
    script = "import sys, tps_cli; dir(tps_cli); sys.exit(bool({'numpy', 'numba'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT).returncode == 0


@pytest.mark.parametrize("name", PROMISED)
def test_no_parameter_takes_only_a_path_object(name):
    """With `AnyPath` in its place, mypy sees to it that text is converted."""
    for parameter in inspect.signature(getattr(tps, name)).parameters.values():
        annotation = str(parameter.annotation)
        takes_text = re.search(r"\bstr\b", annotation) or name == "BeamletFile"  # which open_beamlets makes
        assert takes_text or "pathlib" not in annotation, parameter


def test_points_are_a_file_by_its_name_or_an_array(tmp_path):
    (tmp_path / "points.csv").write_text("x_cm,y_cm,depth_cm\n1,2,5\n")
    how = {"beam": BEAM, "calculation": tps.Calculation("PB", spacing_cm=1)}
    by_name = tps.compute_dose(*SMALL, points=str(tmp_path / "points.csv"), **how).point_doses_gy
    assert by_name == tps.compute_dose(*SMALL, points=np.array([1, 5, 2]), **how).point_doses_gy > 0.5
    for points in ([(0, np.nan, 0)], [(0, 5), (0, 6), (0, 7)]):
        with pytest.raises(tps.InputError, match="points are impossible"):
            tps.compute_dose(*SMALL, points=np.array(points), **how)
    with pytest.raises(tps.InputError, match="input"):
        tps.compute_dose(*SMALL, points=f"{tmp_path}/points.csv", curves=f"{tmp_path}/points.csv", **how)


@pytest.mark.parametrize("setting", ["algorithm", "integrator", "device"])
def test_an_unknown_setting_is_bad_input(setting):
    with pytest.raises(tps.InputError, match=f"the {setting} is 'fast'. Choose among"):
        tps.compute_dose(*SMALL, beam=BEAM, calculation=tps.Calculation(**{setting: "fast"}))


@pytest.mark.parametrize("option", ["spectrum_form", "polar_bins"])
def test_an_unknown_way_to_commission_is_bad_input(option):
    with pytest.raises(tps.InputError, match="Choose among"):
        tps.generate_beam_parameters(BEAM, **{option: "fast"})
