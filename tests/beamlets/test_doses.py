"""Beamlets against the broad beam, which shares their physics but none of their machinery."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import distance_transform_edt

from tests.beamlets.runs import assert_same, dense
from tps_cli import BeamletOptions, BeamSet, VoxelPhantom, compute_beamlets, open_beamlets
from tps_cli.core.grid import Grid
from tps_cli.core.patient import Patient
from tps_cli.core.plane import Jaws
from tps_cli.core.threads import use_threads
from tps_cli.dose.choices import Calculation
from tps_cli.dose.fields import Field
from tps_cli.dose.phantoms import Phantom
from tps_cli.engines.convolution.summation import sum_dose
from tps_cli.physics.head import Head

WATER = Phantom((14, 14, 12), 0.4)
LUNG = replace(WATER, slabs=((3, 9, 0.26),))
FIELD = Field(Jaws.centred(4, 4), mu=1, ssd_cm=95)


@pytest.fixture
def compute(ideal_model, tmp_path):
    names = iter(range(100))

    def run(phantom=WATER, field=FIELD, model=ideal_model, calculation=None, **options):
        angles = [(field.gantry_deg, field.couch_deg, field.collimator_deg)]
        return compute_beamlets(
            phantom,
            BeamSet(field.jaws, angles=angles, ssd_cm=field.ssd_cm),
            beam=model,
            calculation=calculation,
            options=BeamletOptions(**options),
            out=tmp_path / f"{next(names)}.h5",
        ).file

    return run


def broad(model, phantom=WATER, field=FIELD, calculation=None):
    patient, settings = phantom.patient(), (calculation or Calculation()).settings()
    return sum_dose(patient, field.directions(model, settings), model, settings, patient.grid).values_gy


def errors_percent(file, expected, **options):
    return 100 * (file.dose(np.ones(file.count), **options).values - expected) / expected.max()


def worst_percent(file, expected, **options):
    """Below the phantom's top voxels. In those, the troughs beside each beamlet are filled."""
    return np.abs(errors_percent(file, expected, **options)[:, 1:]).max()


@pytest.mark.parametrize(
    ("phantom", "field", "calculation"),
    [
        (WATER, FIELD, None),
        (LUNG, FIELD, None),
        (
            WATER,
            replace(FIELD, jaws=Jaws(-1, 2.3, 0.5, 3), gantry_deg=35, collimator_deg=20, couch_deg=50),
            None,
        ),
        (LUNG, FIELD, Calculation(algorithm="pb")),
        (Phantom((6, 6, 4), 0.5), replace(FIELD, jaws=Jaws.centred(1, 1)), Calculation(integrator="cck")),
    ],
    ids=["water", "lung", "oblique", "pencil beam", "stepping"],
)
def test_beamlets_add_up_to_the_broad_beam(compute, ideal_model, phantom, field, calculation):
    file = compute(phantom, field, calculation=calculation)
    expected = broad(ideal_model, phantom, field, calculation)
    assert worst_percent(file, expected) < 1 and np.abs(errors_percent(file, expected)).max() < 2.5


def test_dose_in_the_air_round_a_ball_does_not_come_back_in(compute, ideal_model):
    cube = Phantom((14, 14, 14), 0.25).patient()
    ball = np.linalg.norm(np.indices(cube.grid.shape) - 27.5, axis=0) < 24.4
    patient = replace(cube, density=np.float32(ball), body=ball)
    field = replace(FIELD, jaws=Jaws.centred(13, 13), ssd_cm=93)
    same_rays = Calculation(spacing_cm=0.25)  # by default a grazing beam gets closer ones than its beamlets
    settings = same_rays.settings()
    expected = sum_dose(patient, field.directions(ideal_model, settings), ideal_model, settings, cube.grid)
    file = compute(VoxelPhantom(patient), field, calculation=same_rays, beamlet_cm=1)
    errors = errors_percent(file, expected.values_gy)
    voxels_deep = distance_transform_edt(ball)
    # Single voxels on the steps of this surface differ by up to 10%, in the steepest part of the build-up.
    assert np.abs(errors[voxels_deep == 1]).mean() < 1 and np.abs(errors[voxels_deep > 3]).max() < 1.5


def test_a_commissioned_beam_differs_only_by_what_depends_on_the_aperture(compute, demo_model, said):
    head = Head(demo_model.head.off_centre_ratio, demo_model.head.source_sigma_cm)
    bare = replace(demo_model, head=head).corrected("cc", sc=np.ones_like(demo_model.cc.sc))
    assert worst_percent(compute(model=demo_model), broad(bare)) < 1.5
    assert said("leave out Sc")


def test_the_far_part_makes_up_for_a_narrow_context_and_a_high_threshold(compute, ideal_model):
    file, expected = compute(context_radius_cm=1, threshold=0.003), broad(ideal_model)
    assert worst_percent(file, expected, far=False) > 4 and worst_percent(file, expected) < 2
    assert file.dose(np.ones(file.count)).values.sum() == pytest.approx(expected.sum(), rel=0.01)
    near = file.matrix().near
    assert all(near[:, [n]].data.min() >= 0.003 * near[:, [n]].max() for n in range(file.count))


def test_each_column_is_the_dose_of_its_own_opening(compute, ideal_model):
    field = replace(FIELD, jaws=Jaws(-1, 2, 0, 2), collimator_deg=30)
    same_rays = Calculation(spacing_cm=0.25)  # by default a narrow opening gets closer rays than a wide one
    file = compute(field=field, beamlet_cm=1, calculation=same_rays)
    assert file.beams[0].edges_cm[[0, 1, 3]].tolist() == [[-1, 0, 0, 1], [0, 1, 0, 1], [-1, 0, 1, 2]]
    for edges_cm, column in zip(file.beams[0].edges_cm, dense(file).T, strict=True):
        expected = broad(ideal_model, WATER, replace(field, jaws=Jaws(*edges_cm)), same_rays).ravel()
        assert np.abs(column - expected).max() < 0.02 * expected.max()


def test_aligned_beamlets_are_all_alike_and_carry_the_same_energy(compute):
    fine = Phantom((10, 10, 6), 0.1), replace(FIELD, jaws=Jaws.centred(2, 0.5))
    coarse = Calculation(spacing_cm=0.5)  # rays as far apart as the beamlets, which unaligned ones straddle
    aligned, plain = (dense(compute(*fine, calculation=coarse, aligned=way)) for way in (True, False))
    assert np.ptp(aligned.max(axis=0)) < 0.1 * aligned.max()
    assert aligned.max(axis=0).min() > plain.max(axis=0).min()
    assert aligned.sum(axis=0) == pytest.approx(plain.sum(axis=0), rel=0.01)


@pytest.mark.parametrize("algorithm", ["cc", "pb"])
def test_a_context_does_not_feel_its_neighbours_in_the_pass(compute, algorithm):
    choices = {
        "field": replace(FIELD, jaws=Jaws.centred(2, 2)),
        "calculation": Calculation(algorithm),
        "threshold": 0,
    }
    with use_threads(1):
        alone = compute(LUNG, batch_mb=1, context_radius_cm=3, **choices)
    assert_same(compute(LUNG, context_radius_cm=3, **choices), alone)


def test_contexts_widen_in_lung_and_at_high_energy(compute, ideal_model):
    harder = replace(ideal_model, near=replace(ideal_model.near, radius_cm=3 * ideal_model.near.radius_cm))
    field = replace(FIELD, jaws=Jaws.centred(0.5, 0.5))
    water, lung, high = (
        compute(*case).radii_cm(0)[0] for case in ((WATER, field), (LUNG, field), (WATER, field, harder))
    )
    assert lung > 1.5 * water and high > water


def test_supersampling_finds_a_rod_that_lies_between_the_rays(ideal_model, tmp_path):
    grid = Grid.covering((-3, 0, -3), (3, 6, 3), 0.1)
    density = np.ones(grid.shape, np.float32)
    density[:, :20, 30] = 8  # from x = 0 to 0.1: a fifth of the beamlet, but not its middle
    rod, water = (
        VoxelPhantom(Patient(grid, values, values > 0)) for values in (density, np.ones_like(density))
    )

    def deep_gy(phantom, count):
        options, beams = BeamletOptions(aligned=True, supersample=count), BeamSet(Jaws(0, 0.5, 0, 0.5))
        file = compute_beamlets(phantom, beams, beam=ideal_model, options=options, out=tmp_path / "b.h5").file
        return file.dose(np.ones(1)).values[32, 55, 32]

    assert deep_gy(rod, 1) == pytest.approx(deep_gy(water, 1), rel=0.01)
    assert 0.85 < deep_gy(rod, 5) / deep_gy(water, 5) < 0.93  # 2.8 cm more water, at about 5% a cm


def test_the_operator_and_its_transpose_agree_on_any_rows_and_beams(compute):
    file, random = (
        compute(field=replace(FIELD, jaws=Jaws.centred(2, 1), gantry_deg=20)),
        np.random.default_rng(0),
    )
    mask, weights = random.random(file.grid.shape) < 0.3, random.random(file.count)
    whole, part = file.matrix().operator, file.matrix(voxels=mask, beams=[0]).operator
    np.testing.assert_allclose(whole @ weights, file.dose(weights).values.ravel(), rtol=1e-4)
    np.testing.assert_allclose(part @ weights, (whole @ weights)[mask.ravel()], rtol=1e-5)
    for operator in (whole, part):
        rows = random.random(operator.shape[0])
        assert rows @ (operator @ weights) == pytest.approx((operator.T @ rows) @ weights, rel=1e-4)


def test_the_gpu_simulator_gives_the_same_doses(tps, demo_beams, tmp_path):
    pytest.importorskip("numba_cuda")
    command = ["compute-beamlets", "--beam-data", str(demo_beams), "--phantom", "6x6x4", "--voxel", "0.5"]
    command += ["--field", "1x1", "--threshold", "0", "--aligned", "--json"]
    assert tps(*command, "--device", "cpu", "--out", "cpu.h5").code == 0
    printed = subprocess.check_output(
        [sys.executable, "-m", "tps_cli", *command, "--device", "cuda", "--out", "gpu.h5"],
        env={**os.environ, "NUMBA_ENABLE_CUDASIM": "1"},
    )
    assert b'"cuda"' in printed
    assert_same(open_beamlets(tmp_path / "gpu.h5"), open_beamlets(tmp_path / "cpu.h5"), share=1e-3)
