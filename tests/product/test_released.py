"""The options and JSON keys of the released program are a promise: every one of them stays."""

import json
import re
import shlex
from pathlib import Path

import pytest

from tests.product.manual import COMMANDS, write_planned_dose
from tests.product.test_docs import template, workspace  # noqa: F401

RELEASED = json.loads((Path(__file__).parents[1] / "stored/interface-v1.json").read_text("utf-8"))


def options_of(command):
    """Each flag and argument, with how it is given."""
    kinds = {}
    for parameter in command.params:
        takes = "flag" if getattr(parameter, "is_flag", False) else "value"
        takes += (
            " repeated" * (parameter.multiple or parameter.nargs == -1) + " required" * parameter.required
        )
        is_option = parameter.opts[0].startswith("-")
        kinds |= dict.fromkeys(
            parameter.opts + parameter.secondary_opts if is_option else ["argument"], takes
        )
    return kinds


def keys_of(value, above=""):
    """The paths to all values, such as beams[].mu."""
    if isinstance(value, list):
        return {key for item in value for key in keys_of(item, f"{above}[]")} | {above}
    if isinstance(value, dict):
        return {key for name, item in value.items() for key in keys_of(item, f"{above}.{name}")} | {above}
    return {above}


@pytest.mark.parametrize("name", RELEASED["options"])
def test_every_option_is_given_as_it_was(name):
    now, then = options_of(COMMANDS[name]), RELEASED["options"][name]
    for option, takes in then.items():
        assert now.get(option) in (takes, takes.removesuffix(" required")), option
    assert not [option for option in now.keys() - then.keys() if "required" in now[option]]


@pytest.mark.parametrize("job", RELEASED["keys"])
def test_every_json_key_is_still_there(job, workspace, tps):  # noqa: F811
    if job == "portal images":
        write_planned_dose("cc")  # its kernel chooses that algorithm
    for line, keys in RELEASED["keys"][job].items():
        promised = set(re.split(r" (?=\.)", keys.strip())) - {".warnings[]"}  # a warning may be mended
        assert promised - keys_of(tps(*shlex.split(line), "--json").json) == set(), line
