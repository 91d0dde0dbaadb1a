"""What the receiver knows of each check, kept as case.json in the check's own folder."""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from enum import StrEnum
from pathlib import Path

from tps_cli.formats.files import write_text
from tps_cli.receiver.store import token

REPORT, RESULT, RECORD = "report.html", "result.json", "case.json"
VERSION = 1  # of this record, and of the folders' layout


class Status(StrEnum):
    WAITING = "WAITING"
    CHECKING = "CHECKING"
    PASS = "PASS"
    FAIL = "FAIL"
    ERROR = "ERROR"  # it could not be checked


@dataclass
class Case:
    """The check of one plan, or of its logged fractions."""

    name: str  # of its folder
    shelf: str  # the plan's
    of_logs: bool = False
    patient_id: str = ""
    patient_name: str = ""
    plan: str = ""
    status: Status = Status.WAITING
    summary: str = ""  # the verdict's line, or why there is none
    missing: list[str] = field(default_factory=list)
    warnings: int = 0
    arrived: float = 0.0  # when its last object did, in seconds since 1970
    gathered: float = 0.0  # when its objects were last looked for
    due: float | None = None  # when the wait for what is missing ends
    tokens: list[str] = field(default_factory=list)  # of the UIDs that concern it
    shelves: list[str] = field(default_factory=list)  # that it draws on
    inputs: str = ""  # a digest of the files that were checked
    attempts: int = 0  # checks of these inputs that began and never ended
    announced: bool = False
    version: int = VERSION

    def save(self, root: Path) -> None:
        write_text(root / self.name / RECORD, json.dumps(asdict(self), indent=1))


def case_name(plan_shelf: str, of_logs: bool = False) -> str:
    return f"case-{token(plan_shelf)}" + "-logs" * of_logs


def load_case(folder: Path) -> Case | None:
    """None where the record is absent or damaged: the case is then made anew from what has arrived."""
    try:
        values = json.loads((folder / RECORD).read_bytes())
        return Case(**values | {"name": folder.name, "status": Status(values["status"])})
    except (OSError, ValueError, TypeError, KeyError):
        return None


def all_cases(root: Path) -> Iterator[Case]:
    return filter(None, map(load_case, root.glob("case-*")))
