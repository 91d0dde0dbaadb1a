"""Where results that can be made again are kept."""

import os
import tempfile
from pathlib import Path

from platformdirs import user_cache_path


def cache_folder(name: str) -> Path | None:
    """A writable folder under TPS_CACHE_DIR or the user's cache, or None where there is none."""
    try:
        folder = Path(os.environ.get("TPS_CACHE_DIR") or user_cache_path("tps", appauthor=False)) / name
    except RuntimeError:  # a user with no home folder, as in a container
        return None
    return folder if is_writable(folder) else None


def is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True
