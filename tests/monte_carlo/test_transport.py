"""The transport against conservation laws, NIST's tables and EGSnrc."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.transport import PACKAGED, Case
from benchmarks.transport_checks import absorbed_share, fano_percent
from tests.monte_carlo.runs import dose, field
from tps_cli.core.materials import Material
from tps_cli.engines.monte_carlo import tables
from tps_cli.engines.monte_carlo.particles import rotated
from tps_cli.physics.attenuation import absorption_per_cm
from tps_cli.physics.media import medium_of
from tps_cli.physics.model import CONTAMINATION_DEPTHS_CM
from tps_cli.physics.phantom import Slab, make_phantom

LADDER = tables.Ladder.for_voxels(0.25, has_gas=False)


@pytest.mark.parametrize(("mv", "material"), [(6, Material.WATER), (18, Material.BONE)])
def test_energy_is_conserved(mv, material):
    assert absorbed_share(mv, material, 100_000) == pytest.approx(1, abs=0.01)


def test_the_dose_in_equilibrium_does_not_depend_on_the_density():
    differences, _ = fano_percent(150_000)
    assert np.abs(differences).max() < 1


@pytest.mark.parametrize("name", ["varian6_bone_5x5", "varian6_tumour_3x3"])
def test_the_depth_dose_is_egsnrc_s_through_bone_lung_and_a_tumour(name):
    case = Case(PACKAGED / name)
    case.about["phantom_cm"] = [12, 12, 30]
    errors = (case.depth_dose(*case.compute("mc", noise_percent=1.2)) - case.dose)[case.depth_cm < 15]
    assert abs(errors.mean()) < 0.8
    assert np.abs(errors.reshape(-1, 4).mean(axis=1)).max() < 2  # over each cm


def test_the_kerma_is_nist_s():
    rows = np.arange(300, 680, 20)  # 0.1 to 2 MeV, where electrons radiate under 0.5%
    energy_mev = tables.LOWEST_MEV * np.exp((rows + 0.5) / tables.PHOTON_ROWS_PER_LOG)
    kerma = tables.photon_table(LADDER)[rows, Material.WATER][:, tables.LOCAL_KERMA : tables.PAIR_KERMA + 1]
    ratios = kerma.sum(axis=1) / absorption_per_cm(energy_mev)
    assert ratios[2:] == pytest.approx(1, abs=0.012)
    assert ratios[:2] == pytest.approx(1, abs=0.02)  # Compton's electrons are taken as free


@pytest.mark.parametrize("has_gas", [False, True])
def test_no_step_needs_more_than_one_hard_collision(has_gas):
    table = tables.electron_table(tables.Ladder.for_voxels(0.25, has_gas=has_gas))
    assert np.isfinite(table).all() and table[:, tables.STOPPING].min() > 1
    assert table[:, tables.COLLISION_CHANCE].min() >= 0 and table[:, tables.COLLISION_CHANCE].max() < 1


def test_dose_to_water_in_bone_is_higher_by_the_stopping_powers(ideal_model):
    phantom = make_phantom((4, 4, 4), 0.5, [Slab(2, 4, 1.74, Material.BONE)])
    medium, water = (
        dose(phantom, field(ideal_model, 2), ideal_model, 10, dose_to=kind).values_gy[4, :, 4]
        for kind in ("medium", "water")
    )
    bone = medium_of(Material.BONE)
    at_400_kev = (
        medium_of(Material.WATER).at("collision", 0.4) / bone.at("collision", 0.4) * bone.grams_per_cm3
    )
    assert water[:4] == pytest.approx(medium[:4], rel=1e-5)
    assert water[4:] / medium[4:] == pytest.approx(at_400_kev, abs=0.015)


def test_the_contamination_gives_its_fitted_depth_dose(ideal_model):
    table = np.zeros_like(ideal_model.contamination_gy)
    table[0] = table[1] = 0.002 * np.exp(-CONTAMINATION_DEPTHS_CM)
    phantom, models = (
        make_phantom((24, 24, 4), 1),
        [ideal_model, replace(ideal_model, contamination_gy=table)],
    )
    plain, more = (
        dose(phantom, field(m, 20), m, 4).values_gy[8:16, :, 8:16].mean(axis=(0, 2)) for m in models
    )
    layers = -0.004 * np.diff(np.exp(-np.arange(5))) * (100 / (100.5 + np.arange(4))) ** 2
    assert more - plain == pytest.approx(layers, abs=0.00008)


@given(st.floats(-1, 1), st.floats(0, 1), st.floats(-1, 1), st.floats(0, 1))
def test_a_turn_keeps_its_angle_and_a_unit_length(w, heading, cosine, azimuth):
    before = np.float32([*np.sqrt(1 - w * w) * np.array([np.cos(7 * heading), np.sin(7 * heading)]), w])
    after = np.array(rotated(tuple(before), *np.float32([cosine, np.sqrt(1 - cosine**2), azimuth])))
    assert np.linalg.norm(after) == pytest.approx(1, abs=1e-5)
    assert after @ before == pytest.approx(cosine, abs=3e-4)
