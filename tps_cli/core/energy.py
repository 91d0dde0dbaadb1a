"""A photon beam's nominal energy and the names it goes by."""

import re
from dataclasses import dataclass

from tps_cli.core.errors import InputError

MAX_ENERGY_MV = 25


@dataclass(frozen=True, order=True)
class Energy:
    mv: int
    fff: bool = False

    @classmethod
    def parse(cls, text: str) -> "Energy":
        """Read `6`, `6MV`, `X06`, `6X`, `6FFF` or `X06FFF`, in any letter case."""
        match = re.fullmatch(r"X?(\d{1,2})(?:\.0*)?(?:MV|X)?(FFF)?", re.sub(r"[\s_-]", "", text.upper()))
        if not match or text.startswith("-") or not 1 <= int(match[1]) <= MAX_ENERGY_MV:
            raise InputError(
                f"{text!r} is no photon energy from 1 to {MAX_ENERGY_MV} MV",
                "Write it as 6, 6MV, X06 or 6FFF.",
            )
        return cls(int(match[1]), bool(match[2]))

    @property
    def folder_name(self) -> str:
        return f"X{self.mv:02d}{'FFF' if self.fff else ''}"

    def __str__(self) -> str:
        return f"{self.mv} MV{' FFF' if self.fff else ''}"
