"""A judged comparison on the terminal. It loads Numba: import it inside a command."""

from rich.console import RenderableType
from rich.text import Text

from tps_cli.checking import text
from tps_cli.checking.report import DoseComparison
from tps_cli.cli.terminal import plain, table
from tps_cli.reports.text import Listing


def result_line(line: str, passed: bool) -> Text:
    view = plain(line)
    view.stylize("bold green" if passed else "bold red")
    return view


def listing_views(listings: dict[str, Listing]) -> list[RenderableType]:
    views = []
    for title, listing in listings.items():
        if listing.rows:
            views.append(table(title, *listing))
            views[-1].padding = (0, 0, 0, 0)  # the columns stay a space apart
            views[-1].show_header = any(listing.headings)
    return list(views)


def comparison_views(result: DoseComparison) -> list[RenderableType]:
    """All that comes before the verdict's line."""
    comparison, verdict = result.comparison, result.verdict
    listings = {
        "Dose-volume figures (doses in Gy)": text.dvh_listing(comparison, verdict),
        "Point doses": text.point_listing(comparison),
        "Comparison": Listing(("", ""), text.summary_rows(comparison)),
        "Targets": text.target_listing(verdict),
        "Checks": text.check_listing(verdict, findings=False),
    }
    return [*listing_views(listings), text.limits_line(comparison.gamma.criteria)]
