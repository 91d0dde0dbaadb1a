"""What an engine is given: fluences, each with the direction that it comes from."""

from dataclasses import dataclass
from typing import Protocol

from tps_cli.core.geometry import BeamGeometry
from tps_cli.fluence.maps import Fluence


class Direction(Protocol):
    """A dataclass of all that its fluence depends on, since the dose cache's key is a hash of its fields."""

    @property
    def geometry(self) -> BeamGeometry: ...

    def fluence(self) -> Fluence:
        """It may be computed only now, so that memory does not grow with an arc's directions."""
        ...


@dataclass(frozen=True, eq=False)
class GivenDirection:
    """A direction whose fluence is there already."""

    geometry: BeamGeometry
    given: Fluence

    def fluence(self) -> Fluence:
        return self.given
