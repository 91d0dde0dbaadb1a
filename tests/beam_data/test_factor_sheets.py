"""What a sheet of output factors says of its beam and its setup."""

from pathlib import Path

import pytest

from tps_cli import InputError, import_beam_data
from tps_cli.commissioning.folder.reading import read_output_factors

ROWS = "5,0.9\n10,1\n"
SETUP = {"factor_ssd_cm": 90, "factor_depth_cm": 10}


@pytest.fixture
def filed(tmp_path):
    def file(text, name="factors.csv", **setup):
        Path(tmp_path, name).write_text(text)
        result = import_beam_data(tmp_path / name, beam_data=tmp_path / "b", machine="m", energy=6, **setup)
        return read_output_factors(result.folder.file("output_factors.csv"))

    return file


@pytest.mark.parametrize(
    "rows",
    [
        "18.0,5,0.95\n18.0,10,1\n6.0,5,0.9\n6.0,10,1\n",
        "18 MV,5,0.95\n,10,1\n,20,1.05\n6 MV,5,0.9\n,10,1\n",
        "6e,5,0.95\n6e,20,1.01\n6X,5,0.9\n6X,10,1\n",
    ],
)
def test_only_the_rows_of_this_energy_are_taken(filed, rows):
    assert [found.factor for found in filed(f"Energy,Side,OF\n{rows}", **SETUP)] == [0.9, 1]


@pytest.mark.parametrize(
    ("name", "title"),
    [
        ("6MV_Sc.csv", ""),
        ("electrons.csv", ""),
        ("a.csv", "6 MV Sp"),
        ("a.csv", "Collimator scatter factors"),
    ],
)
def test_other_factors_do_not_pass_for_total_scatter(filed, name, title):
    with pytest.raises(InputError, match="not total scatter"):
        filed(f"{title}\nSide,Factor\n{ROWS}", name, **SETUP)


@pytest.mark.parametrize(
    ("name", "top"),
    [
        ("Sc.csv", "Side,Scp"),
        ("without_wedge.csv", "Side,OF"),
        ("a.csv", "# Sc times Sp\nSide,OF"),
        ("a.csv", "# Sc,p\nSide,OF"),
    ],
)
def test_total_scatter_by_any_name(filed, name, top):
    assert len(filed(f"{top}\n{ROWS}", name, **SETUP)) == 2


@pytest.mark.parametrize(
    ("name", "top"),
    [("a.csv", "6 MV (FFF)\n"), ("a.csv", "FFF beam\n"), ("6FFF.csv", ""), ("OF_FFF.csv", "")],
)
def test_unflattened_factors_do_not_go_to_the_flattened_beam(filed, name, top):
    for text in (f"Side,OF\n{ROWS}", "Energy,Side,OF\n6,5,0.9\n6,10,1\n"):
        with pytest.raises(InputError, match=r"other energy \(6 MV FFF"):
            filed(top + text, name, **SETUP)


def test_lists_side_by_side_are_refused(filed):
    with pytest.raises(InputError, match="several columns are named OF"):
        filed("18 MV,,6 MV\nSide,OF,Side,OF\n5,0.95,5,0.9\n10,1,10,1\n", **SETUP)


@pytest.mark.parametrize(
    "title",
    [
        "SSD 95 cm depth 5 cm",
        "Field 10 cm SSD (mm) 950 Depth 50 mm",
        "SSD 95; 5 cm depth; 10x10 reference",
        "95 cm SSD 5 cm depth 6 MV",
        "SSD 95; 5 cm depth 12.03.2020",
    ],
)
def test_the_title_gives_the_setup(filed, title):
    assert {(f.ssd_cm, f.depth_cm) for f in filed(f"{title}\nSide,OF\n{ROWS}")} == {(95, 5)}


@pytest.mark.parametrize("title", ["SSD 90; dmax depth 1.5 cm; chamber depth 10 cm", "SSD 90; depth 6 MV"])
def test_an_unclear_title_gives_none(filed, title):
    with pytest.raises(InputError, match="`factor_depth_cm"):
        filed(f"{title}\nSide,OF\n{ROWS}")
