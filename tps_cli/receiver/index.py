"""The page that lists every case, newest first. It is static, and all that came from outside is escaped."""

from collections.abc import Iterable, Sequence
from datetime import datetime
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template

from tps_cli.formats.files import write_text
from tps_cli.receiver.cases import REPORT, RESULT, Case, Status

INDEX = "index.html"


def write_index(root: Path, cases: Iterable[Case], problems: Sequence[str], state: str) -> None:
    rows = [_row(root, case) for case in sorted(cases, key=lambda case: -case.arrived)]
    listed = "".join(f"<li>{escape(problem)}</li>" for problem in problems)
    page = Template(files(__package__).joinpath(INDEX).read_text("utf-8")).substitute(
        state=escape(f"{state} This page was written at {datetime.now():%Y-%m-%d %H:%M:%S}."),
        problems=f"<section><h2>Needs attention</h2><ul>{listed}</ul></section>" if problems else "",
        rows="\n".join(rows) or '<tr><td colspan="7">No plan has arrived.</td></tr>',
    )
    write_text(root / INDEX, page)


def _row(root: Path, case: Case) -> str:
    status = Status.WAITING if case.due else case.status
    notes = [f"Still missing: {'; '.join(case.missing)}."] * bool(case.missing) + [case.summary]
    notes += [f"{case.warnings} warning{'s' * (case.warnings > 1)}."] * bool(case.warnings)
    links = {"Report": REPORT, "JSON": RESULT}
    cells = [
        f"{datetime.fromtimestamp(case.arrived):%Y-%m-%d %H:%M}",
        f"{escape(case.patient_id)}<br><small>{escape(case.patient_name.replace('^', ' '))}</small>",
        escape(case.plan),
        "Logs" if case.of_logs else "Plan",
        f'<b class="{status.lower()}">{status}</b>',
        "<br>".join(map(escape, filter(None, notes))),
        " ".join(
            f'<a href="{escape(case.name)}/{name}">{label}</a>'
            for label, name in links.items()
            if (root / case.name / name).exists()
        ),
    ]
    return "<tr>" + "".join(f"<td>{cell}</td>" for cell in cells) + "</tr>"
