"""Data that the project may not ship: measured beams, DICOM cases and the like. docs/ names their sources."""

import os
import shutil
from pathlib import Path

REFERENCE_DATA = Path(os.environ.get("TPS_REFERENCE_DATA") or Path(__file__).parents[2] / "shared")


def reference_path(relative: str) -> Path:
    path = REFERENCE_DATA / relative
    if not path.exists():
        raise SystemExit(f"{path} is absent. Point TPS_REFERENCE_DATA at the reference data.")
    return path


def copied(relative: str, folder: Path) -> Path:
    """A copy that can be written to, in `folder`."""
    copy = folder / Path(relative).name
    shutil.copytree(reference_path(relative), copy, dirs_exist_ok=True, copy_function=shutil.copyfile)
    for path in (copy, *copy.glob("*/")):
        path.chmod(0o755)
    return copy
