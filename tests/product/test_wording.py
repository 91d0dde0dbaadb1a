"""Only the command line knows flags. The layers below name settings, which it words for its user."""

import ast
import re
from pathlib import Path

import pytest

import tps_cli
from tps_cli.cli.flags import as_flag
from tps_cli.core.wording import SETTING, worded, wording_settings

PACKAGE = Path(tps_cli.__file__).parent


def messages():
    """Every text below the command line that is no docstring."""
    for path in sorted(set(PACKAGE.rglob("*.py")) - set((PACKAGE / "cli").rglob("*.py"))):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            if isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in docstrings:
                yield path.name, node.value


def test_no_message_below_the_command_line_names_a_flag_but_in_a_whole_command():
    without_commands = ((name, re.sub(r"`(tps|pip) [^`]*(`|$)", "", text)) for name, text in messages())
    assert [(name, text) for name, text in without_commands if re.search(r"(^|[ (`])--[a-z]", text)] == []


def test_each_setting_that_a_message_names_has_a_flag():
    named = {(name, found[1]) for name, text in messages() for found in SETTING.finditer(text)}
    assert len(named) > 50
    assert not [(name, setting) for name, setting in named if not as_flag(setting, None)]


def test_the_same_remedy_names_a_flag_to_a_user_and_an_argument_to_a_script(tps, demo_beams):
    arguments = "--field", "5x5", "--phantom", "8x8x8", "--prescribe", 2
    assert "--points FILE.csv" in tps("compute-dose", "--beam-data", demo_beams, *arguments).err
    phantom, field = tps_cli.Phantom((8, 8, 8)), tps_cli.Field(tps_cli.Jaws.centred(5, 5))
    with pytest.raises(tps_cli.InputError, match=r"`points=FILE\.csv`"):
        tps_cli.compute_dose(phantom, field, beam=tps_cli.BeamChoice(demo_beams), prescribe_gy=2)


def test_what_is_no_setting_stays_as_it_is():
    with wording_settings(as_flag):
        assert (
            worded("Run `tps init`, `spacing_cm=0.2`, ROI `liver`")
            == "Run `tps init`, --spacing 0.2, ROI `liver`"
        )
