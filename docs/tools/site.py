"""MkDocs hooks that put the README and the other files which the pages link to into the site.

The pages link to one another as they lie in the repository, so that they also read as plain files.
"""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
BESIDE_THE_PAGES = (
    "README.md",
    "CONTRIBUTING.md",
    "CITATION.cff",
    "LICENSE",
    "sample_configs/*",
    "benchmarks/peers/README.md",
)


def on_files(files, config):
    for path in (path for pattern in BESIDE_THE_PAGES for path in ROOT.glob(pattern)):
        files.append(File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, page, **_):
    """In the site, docs/ and the repository's root are one folder."""
    up = "../" * page.file.src_uri.count("/")
    return re.sub(rf"\]\({re.escape(up)}(?:\.\./|docs/)", f"]({up}", markdown)
