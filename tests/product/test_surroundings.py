"""Computers unlike a developer's: a legacy code page, no home folder, a full disk behind stdout."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tps_cli.core import cache
from tps_cli.formats.preferences import find_resources

SAYING = """
from tps_cli.cli.app import app, main
from tps_cli.cli.terminal import command
from tps_cli.core.notices import warn

@app.command()
def say():
    with command(False) as outcome:
        warn("\\u03c3 \\u2264 1")
        outcome.set({}, "mean \\u03b3 of Andr\\xe9 \\u674e")

main()
"""


def say(**options):
    command = [sys.executable, "-c", SAYING, "say"]
    return subprocess.run(command, cwd=Path(__file__).parents[2], stderr=subprocess.PIPE, **options)


def test_a_legacy_code_page_gets_words_for_the_signs_that_it_lacks():
    said = say(stdout=subprocess.PIPE, env={**os.environ, "PYTHONIOENCODING": "cp1252"})
    assert said.stdout.strip() == b"mean gamma of Andr\xe9 \\u674e" and b"sigma <= 1" in said.stderr


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no device that is always full")
def test_a_result_that_cannot_be_printed_is_no_verdict():
    with Path("/dev/full").open("wb") as full:
        said = say(stdout=full)
    assert said.returncode == 2 and b"cannot be printed" in said.stderr and b"Traceback" not in said.stderr


def test_a_user_without_a_home_has_no_cache(monkeypatch):
    def homeless(*_, **__):
        raise RuntimeError("could not determine the home directory")

    monkeypatch.delenv("TPS_CACHE_DIR", raising=False)
    monkeypatch.setattr(cache, "user_cache_path", homeless)
    assert cache.cache_folder("compiled") is None


@pytest.mark.parametrize("error", [RuntimeError, PermissionError])
def test_a_user_without_a_home_finds_the_workspace_or_nothing(tps, monkeypatch, error):
    def homeless():
        raise error

    monkeypatch.setattr("pathlib.Path.home", homeless)
    assert find_resources() is None
    assert tps("init", ".").code == 0
    assert find_resources().is_dir()
