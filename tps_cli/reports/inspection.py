"""What `inspect` says about anything."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple


class TitledListing(NamedTuple):
    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[object]]


class DetailListing(TitledListing):
    """One that a person seldom wants."""


@dataclass(frozen=True)
class Inspection:
    kind: str  # what was found: "scans", "beam" and so on
    facts: Mapping[str, Any]  # for a script
    listings: Sequence[TitledListing]  # for a person
    warnings: tuple[str, ...] = ()
