"""The built wheel, outside the checkout, in a folder with a space and an accent in its name."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def run(*arguments, **options):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, encoding="utf-8", **options
    )
    assert done.returncode == 0, done.stderr
    return done


def test_the_wheel_runs_the_demo_and_writes_nothing_into_itself(tmp_path):
    source, installed, work = tmp_path / "source", tmp_path / "program filés", tmp_path / "my démo"
    for package in ("tps_cli", "beamdata"):
        shutil.copytree(ROOT / package, source / package, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    run("-m", "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", tmp_path, source)
    run(
        "-m",
        "pip",
        "install",
        "--quiet",
        "--no-deps",
        "--no-compile",
        "--target",
        installed,
        *tmp_path.glob("*.whl"),
    )
    before = sorted(installed.rglob("*"))
    for package in ("tps_cli", "beamdata"):
        shipped, written = (
            {p.relative_to(root) for p in (root / package).rglob("*")} for root in (installed, source)
        )
        assert shipped == written

    work.mkdir()
    variables = {
        "PYTHONPATH": str(installed),
        "PYTHONDONTWRITEBYTECODE": "1",
        "TPS_CACHE_DIR": str(tmp_path / "cache"),
    }
    there = {"cwd": work, "env": {**os.environ, **variables, "PYTHONUTF8": "1", "NUMBA_CACHE_DIR": ""}}
    assert str(installed) in run("-c", "import tps_cli; print(tps_cli.__file__)", **there).stdout
    demo = run("-m", "tps_cli", "demo", "--quick", "--out", ".", "--json", **there)
    result = json.loads(demo.stdout)
    assert result["passed"] and all((work / path).stat().st_size > 1000 for path in result["outputs"])
    assert demo.stderr.count("Compiling") == 1
    assert sorted(installed.rglob("*")) == before

    report = json.loads((work / "commissioning.json").read_text())
    assert [len(report[key]) for key in ("depth_doses", "profiles", "output_factors")] == [10, 30, 10]
    assert report["passed"] == all(region["passed"] for region in report["regions"])
    assert (work / "commissioning.pdf").read_bytes().startswith(b"%PDF")
    again = run("-m", "tps_cli", "compute-dose", "--field", "5x5", "--voxel", 2, **there)
    assert "Compiling" not in again.stderr
