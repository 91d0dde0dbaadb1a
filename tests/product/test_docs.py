"""Each page's commands and Python examples, run in order in a small workspace."""

import contextlib
import inspect
import re
import shlex
import shutil
from pathlib import Path

import pytest

import tps_cli
from docs.tools import commands, tutorial
from tests.product.manual import (
    COMMANDS,
    PAGES,
    blocks,
    command_lines,
    make_workspace,
    parse,
    write_planned_dose,
)
from tps_cli import api

# Lines that match are parsed by the real command line, but not run.
ONLY_PARSED = {
    r"^demo": "it commissions a beam; test_wheel.py runs it",
    r"^generate-beam-parameters(?!.*--ideal)": "commissioning takes many seconds",
    r"^receive": "it runs until it is stopped; tests/receiver runs it",
    r"--algorithm mc": "Monte Carlo must be commissioned first; tests/monte_carlo does both",
    r"^benchmark": "it is of full size, and may need a GPU",
    r"^optimise-plan.*--(arcs|four-pi)": "tests/planning plans these on a smaller case",
    r"--four-pi 1162": "a thousand beams, on a cluster",
}

NOT_HERE = ("tutorial.md", "commands.md")  # they have tests of their own


@pytest.fixture(scope="session")
def template(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    with contextlib.chdir(folder):
        make_workspace()
    return folder


@pytest.fixture
def workspace(template, tps, tmp_path, monkeypatch):
    """Figures are built and saved, but not painted: that takes most of the time, and has its own tests."""
    monkeypatch.setattr("matplotlib.figure.Figure.draw", lambda figure, renderer: None)
    shutil.copytree(template, tmp_path, dirs_exist_ok=True)


@pytest.mark.parametrize("page", [page for page in PAGES if command_lines(page) and page not in NOT_HERE])
def test_the_commands_of_a_page_run(page, workspace, tps):
    if page == "epid.md":
        write_planned_dose("cc")  # its kernel chooses that algorithm
    for line in command_lines(page):
        parse(line)
        if any(re.search(pattern, line) for pattern in ONLY_PARSED):
            continue
        words = [path for word in shlex.split(line) for path in _expanded(word)]
        run = tps(*words)
        assert run.code == 0, f"tps {line}\n{run.out}\n{run.err}"
        for output in re.findall(r"--(?:out|plot|curves|report) (\S+)", line):
            assert Path(output).stat().st_size, line


def test_the_tutorial_runs_from_the_demo_on(tmp_path):
    assert "PASS: " in tutorial.followed(tmp_path)
    assert "Recomputed" in (tmp_path / "demo/plan-check.html").read_text("utf-8")


def test_the_command_reference_is_current_and_its_examples_parse():
    assert PAGES["commands.md"] == commands.reference(), "Run `make manual`."
    for line in command_lines("commands.md"):
        parse(line)


def _expanded(word):
    return sorted(Path().glob(word)) if "*" in word else [word]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_the_python_of_a_page_runs(page, workspace, monkeypatch):
    monkeypatch.setattr(tps_cli, "generate_beam_parameters", _install_stored_beam)
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, page, "exec"), names)


def _install_stored_beam(beam, **options):
    """Stands in for commissioning, once the real function has accepted the arguments."""
    inspect.signature(api.generate_beam_parameters).bind(beam, **options)
    shutil.rmtree(beam.folder().path)
    shutil.copytree("beams/demo-machine", beam.root / beam.machine, dirs_exist_ok=True)


def test_every_excuse_is_still_needed():
    lines = [line for page in PAGES for line in command_lines(page)]
    assert [pattern for pattern in ONLY_PARSED if not any(re.search(pattern, line) for line in lines)] == []


@pytest.mark.parametrize("page", PAGES)
def test_a_page_names_only_real_commands_and_options(page):
    known = {"--help", "--version", "--protocol"} | {  # the last is Dask's
        name for command in COMMANDS.values() for p in command.params for name in p.opts + p.secondary_opts
    }
    assert set(re.findall(r"`(--[a-z][a-z-]*)", PAGES[page])) - known == set()
    stored_kinds = {"beam", "beamlet"}  # as in the format attribute `tps beam model`
    assert set(re.findall(r"`tps ([a-z][a-z-]*)", PAGES[page])) - stored_kinds - set(COMMANDS) == set()


@pytest.mark.parametrize("page", PAGES)
def test_commands_are_shown_without_a_prompt(page):
    assert not re.search(r"^\s*\$ |^```(console|bash|shell)|^```\ntps ", PAGES[page], re.M)
