"""Run the tutorial, and put its real output and pictures into the manual: python -m docs.tools.tutorial

The pictures need Chromium and Poppler's pdftoppm.
"""

import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGE, IMAGES = ROOT / "docs/tutorial.md", ROOT / "docs/images"
STEP = re.compile(r"```sh\n(?P<lines>[^`]*)```\n(?P<shown>\n```text\n(?P<output>[^`]*)```\n)?")
FIRST_PAGES = {
    "linac1.pdf": "commissioning-report",
    "check.pdf": "plan-check-report",
    "plan.pdf": "plan-report",
}


def followed(folder):
    """The page, with what its commands print in `folder`. Each block keeps its number of last lines."""
    shutil.copytree(ROOT / "examples", folder / "examples")

    def run(step):
        nonlocal folder
        for line in step["lines"].splitlines():
            program, *arguments = shlex.split(line)
            if program == "cd":
                folder /= arguments[0]
                continue
            command = [sys.executable, "-m", "tps_cli", *arguments]
            done = subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8")
            if done.returncode != ("FAIL" in (step["output"] or "")):
                raise RuntimeError(f"{line} ends with {done.returncode}:\n{done.stdout}{done.stderr}")
        if not step["shown"]:
            return step[0]
        printed = [row.rstrip() for row in done.stdout.splitlines() if not row.startswith("Calculated in")]
        output = "\n".join(printed[-step["output"].count("\n") :])
        return f"```sh\n{step['lines']}```\n\n```text\n{output}\n```\n"

    return STEP.sub(run, PAGE.read_text("utf-8"))


def take_pictures(folder):
    shutil.copy(folder / "dose.png", IMAGES / "dose.png")
    for name, picture in FIRST_PAGES.items():
        subprocess.run(
            ["pdftoppm", "-png", "-r", "70", "-singlefile", folder / name, IMAGES / picture], check=True
        )
    options = ["--headless", "--no-sandbox", "--hide-scrollbars", "--virtual-time-budget=5000"]
    options += ["--window-size=1300,800", f"--screenshot={IMAGES / 'report.png'}"]
    subprocess.run(["chromium", *options, folder / "plan-check.html"], check=True, capture_output=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        PAGE.write_text(followed(Path(scratch)), "utf-8", newline="\n")
        take_pictures(Path(scratch, "demo"))
