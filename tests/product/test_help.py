"""Every command's help gives each option's unit and default, and an example that parses."""

import os
import re
import subprocess
import sys

import pytest

from tests.product.manual import COMMANDS, parse
from tps_cli.cli.details import shortened

UNITS = {"DAYS", "MINUTES", "CM", "MM", "DEG", "GY", "MU", "MV", "MB", "PERCENT", "FRACTION", "N", "K"}
NO_NUMBERS = r"^(COMMAND|AE)$|FILE|DIR|NAME|ROI$|ADDRESS|KERNEL|SERIES|\.(dcm|pdf)"


@pytest.mark.parametrize("name", COMMANDS)
def test_the_help_shows_an_example_that_parses(name, tps):
    examples = re.findall(r"Example: tps (.*)", COMMANDS[name].help)
    assert examples and all(example.split()[0] == name for example in examples)
    for example in examples:
        parse(example)
    shown = tps(name, "--help")
    assert shown.code == 0 and f"Example: tps {name}" in shown.out


@pytest.mark.parametrize("name", COMMANDS)
def test_every_option_has_its_meaning_unit_and_default(name):
    assert all(parameter.help for parameter in COMMANDS[name].params)
    options = [p for p in COMMANDS[name].params if p.param_type_name == "option" and not p.is_flag]
    assert [p.opts[0] for p in options if not _shows_default(p)] == []
    assert [p.opts[0] for p in options if not _shows_unit(p)] == []


def _shows_default(option):
    in_words = isinstance(option.show_default, str)
    return option.required or in_words or (option.show_default and option.default is not None)


def _shows_unit(option):
    if option.metavar is None:  # the help lists its choices
        return not isinstance(option.default, int | float)
    in_metavar = UNITS & set(re.split(r"\W", option.metavar))
    in_help = re.search(r"\b(cm|mm|degrees|per cent|relative to water)\b", option.help)
    return in_metavar or in_help or re.search(NO_NUMBERS, option.metavar)


@pytest.mark.parametrize("name", COMMANDS)
def test_the_help_shows_no_python_type_and_no_emoji(name, tps):
    shown = tps(name, "--help").out
    assert "--verbose" in shown and not re.search(
        r"\(none\)|<(bool|str|int|float|path)>|\[default: none]|💯", shown
    )
    assert name != "import-beam-data" or "10:100:10:0.667" in shown


def test_the_shell_completes_commands_and_options():
    def completed(line):
        words = {"COMP_WORDS": line, "COMP_CWORD": str(line.count(" ")), "_TPS_COMPLETE": "complete_bash"}
        run = subprocess.run(
            [sys.executable, "-m", "tps_cli"], env=os.environ | words, capture_output=True, text=True
        )
        return run.stdout.split()

    assert completed("tps check") == ["check-plan"]
    assert completed("tps check-plan --high") == ["--high-dose-percent"]


def test_a_long_table_keeps_its_failures_and_counts_the_rest():
    rows = [[number, "FAIL" if number in (7, 18, 19) else "pass"] for number in range(20)]
    assert shortened(rows, 4) == ([rows[n] for n in (0, 7, 18, 19)], "--verbose shows 16 more.")
    assert shortened(rows, 2)[1] == "--verbose shows 18 more, of which 1 FAIL."
