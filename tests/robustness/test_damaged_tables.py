"""A damaged table of wedges, cones, sweeping gaps or materials is read or refused, and never a traceback."""

from contextlib import suppress

import numpy as np
import pytest

from tests.robustness.test_damaged_files import ROUNDS
from tps_cli.commissioning.accessories import read_accessories
from tps_cli.commissioning.folder.sweeping_gaps import read_sweeping_gaps
from tps_cli.core.energy import Energy
from tps_cli.core.errors import InputError
from tps_cli.core.notices import collect_warnings
from tps_cli.formats.beam_folder import BeamFolder
from tps_cli.formats.golden_table import read_golden_table
from tps_cli.formats.machine_file import read_machine
from tps_cli.formats.material_table import read_material_table

DEPTHS = [(cm, 100 * np.exp(-0.045 * cm) * (1 - np.exp(-2.5 * cm))) for cm in np.r_[0.5:3:0.25, 3:26:2]]
ODD = ("", "0", "-1", "1e308", "1e-300", "nan", "inf", "x", "1,5", '"', "\n", "\0", "٣", "9" * 400)


def edge(cm, half_cm, blur_cm):
    return 2 + 98 / (1 + np.exp((abs(cm) - half_cm) / blur_cm))


def table(heading, rows):
    return "\n".join([heading, *(",".join(v if isinstance(v, str) else f"{v:.5g}" for v in r) for r in rows)])


SETUP = "wedge,field_x_cm,field_y_cm,ssd_cm,depth_cm"
TABLES = {
    "wedge_pdd.csv": table(f"{SETUP},dose", [(45, 10, 10, 100, *row) for row in DEPTHS]),
    "wedge_profiles.csv": table(
        f"{SETUP},axis,position_cm,dose",
        [(45, 10, 10, 100, 10, "y", cm, edge(cm, 5.5, 0.2) * np.exp(0.05 * cm)) for cm in np.r_[-9:9.1:0.5]],
    ),
    "wedge_factors.csv": table(f"{SETUP},wedged_over_open", [(45, 10, 10, 100, 10, 0.49)]),
    "wedge_output_factors.csv": table(
        f"{SETUP},factor", [(45, 5, 5, 100, 10, 0.9), (45, 10, 10, 100, 10, 1)]
    ),
    "cone_pdd.csv": table("cone_mm,ssd_cm,depth_cm,dose", [(10, 100, *row) for row in DEPTHS]),
    "cone_profiles.csv": table(
        "cone_mm,ssd_cm,depth_cm,position_cm,dose",
        [(10, 95, 5, cm, edge(cm, 0.5, 0.06)) for cm in np.r_[-1:1:0.1]],
    ),
    "cone_output_factors.csv": table("cone_mm,ssd_cm,depth_cm,factor", [(10, 95, 5, 0.7)]),
    "sweeping_gaps.csv": "gap_mm,reading\nopen,20\nclosed,0.36\n2,0.9\n6,1.555\n10,2.209\n20,3.846",
    "golden_table.csv": table("position_cm,relative_mu", [(cm, np.exp(0.1 * cm)) for cm in range(-20, 11)]),
    "materials.csv": "from_relative_electron_density,material\n0,air\n0.05,lung\n0.9,water\n1.2,bone",
}


def read(path):
    folder = BeamFolder(path.parent, Energy(6))
    if path.name.startswith(("wedge", "cone")):
        return read_accessories(folder, 100)
    if path.name == "sweeping_gaps.csv":
        return read_sweeping_gaps(path, read_machine(folder.machine_file))
    return read_golden_table(path) if path.name == "golden_table.csv" else read_material_table(path)


@pytest.mark.parametrize("name", TABLES)
def test_odd_cells_and_cuts_give_no_traceback(tmp_path, name):
    path, random = tmp_path / "linac/X06" / name, np.random.default_rng(3)
    path.parent.mkdir(parents=True)
    (tmp_path / "linac/machine.toml").write_text('[leaves]\nmodel = "millennium120"\n')
    for other, text in TABLES.items():
        path.with_name(other).write_text(text)
    with collect_warnings():
        assert read(path)
    for _ in range(6 * ROUNDS):
        rows = [line.split(",") for line in TABLES[name].splitlines()]
        column, odd = random.integers(len(rows[0])), random.choice(ODD)
        for row in rows[1:] if random.random() < 0.3 else [rows[random.integers(len(rows))]]:
            row[column] = str(odd)
        kept = rows[: random.integers(len(rows)) + 1] if random.random() < 0.2 else rows
        path.write_text("\n".join(map(",".join, kept)), "utf-8")
        with collect_warnings(), suppress(InputError), np.errstate(all="ignore"):
            read(path)
