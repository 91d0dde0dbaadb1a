"""What passes a beam's blocks and their tray."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tps_cli.core.grid import Grid
from tps_cli.core.machine import Machine
from tps_cli.core.notices import warn
from tps_cli.core.plan import Beam, Block
from tps_cli.core.plane import Plane
from tps_cli.core.structures import ContourSlab

DEFAULT_TRANSMISSION = 0.035  # five half-value layers
_SAMPLE_CM = 0.01
_MAX_SAMPLES = 16_000_000


def block_modifiers(beam: Beam, machine: Machine) -> tuple["Blocks", ...]:
    """The plan's values come first, then the machine's, then the defaults with a warning."""
    if not beam.blocks:
        return (Blocks((), beam.tray_factor),) if beam.tray_factor else ()
    fallback = DEFAULT_TRANSMISSION if machine.block_transmission is None else machine.block_transmission
    if machine.block_transmission is None and any(block.transmission is None for block in beam.blocks):
        warn(f"A block has no transmission in the plan or in machine.toml; {fallback:g} is taken.")
    if not (beam.tray_factor or machine.tray_factor):
        warn("The block tray has no factor in the plan or in machine.toml; it is taken as transparent.")
    blocks = tuple((b, fallback if b.transmission is None else b.transmission) for b in beam.blocks)
    return (Blocks(blocks, beam.tray_factor or machine.tray_factor or 1.0),)


@dataclass(frozen=True)
class Blocks:
    blocks: tuple[tuple[Block, float], ...]  # each with its transmission
    tray_factor: float

    @lru_cache(maxsize=4)  # noqa: B019  (an arc asks for the same planes again)
    def transmission(self, plane: Plane) -> np.ndarray:
        (dx, dy), (nx, ny) = plane.pixel_cm, plane.counts
        fine = max(min(math.ceil(max(dx, dy) / _SAMPLE_CM), math.isqrt(_MAX_SAMPLES // (nx * ny))), 1)
        x, y = np.add(plane.origin_cm, np.multiply(plane.pixel_cm, (1 / fine - 1) / 2)).tolist()
        grid = Grid((x, y, 0.0), (dx / fine, dy / fine, 1.0), (nx * fine, ny * fine, 1))
        # Several apertures are holes in one plate, and shields lie on top of it.
        plate = min((passed for block, passed in self.blocks if block.is_aperture), default=1.0)
        values = np.full(grid.shape[1:], plate, np.float32)
        for block, passed in sorted(self.blocks, key=lambda pair: not pair[0].is_aperture):
            inside = ContourSlab(0.0, 0.0, 0.0, (block.outline_cm,)).mask(grid)
            values[inside] = 1.0 if block.is_aperture else values[inside] * passed
        return values.reshape(ny, fine, nx, fine).mean(axis=(1, 3)) * np.float32(self.tray_factor)
