"""Preference files whose values have slipped onto the ends of their comments."""

import pytest

from tps_cli.core.notices import collect_warnings
from tps_cli.formats.preferences import read_preferences

PRINTED = """/* version */  3
// The algorithm:
//  0 for Pencil Beam,   1 for collapsed cone{}
{}
// azimuth angles: 8 to 36
// default is  18, recommend 18{}
{}
// the last step, max is 2.0 cm, default 1.0
"""


@pytest.mark.parametrize(
    ("entries", "algorithm", "angles", "warned"),
    [
        (("             0", "", "", ""), "pb", 18, 1),
        (("             1", "", "", "12"), "cc", 12, 1),
        ((" 0", "", "", "12 0.1 1.0"), "pb", 12, 1),
        (("\t0", "", "      24", ""), "pb", 24, 2),
        (("             1", "0", "", "12"), "pb", 12, 0),
        (("", "0", "", ""), "pb", 18, 0),
    ],
)
def test_they_are_read_as_their_author_meant(tmp_path, entries, algorithm, angles, warned):
    (tmp_path / "DefaultDoseAlgorithm.txt").write_text(PRINTED.format(*entries))
    with collect_warnings() as warnings:
        settings = read_preferences(tmp_path)
    assert (settings.algorithm, settings.azimuth_angles) == (algorithm, angles)
    assert sum("end of the comment" in warning for warning in warnings) == warned
