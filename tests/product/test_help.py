"""Every command's help gives each option's unit and default, and an example that parses."""

import re

import pytest

from tests.product.manual import COMMANDS, parse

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
