"""Standard workloads that need no workspace: an ideal 6 MV beam on a cube of water."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tps_cli.core.energy import Energy
from tps_cli.core.errors import require_range
from tps_cli.core.geometry import PatientPosition
from tps_cli.core.grid import Volume
from tps_cli.core.machine import LeafSettings, Machine
from tps_cli.core.notices import collect_warnings, warn
from tps_cli.core.patient import Patient
from tps_cli.core.plan import Beam, ControlPoints, LeafBanks, Schedule
from tps_cli.core.plane import Jaws
from tps_cli.core.settings import LIMITS, Algorithm, Device, Settings
from tps_cli.core.threads import thread_count
from tps_cli.core.timing import Timing, timed
from tps_cli.dose.fields import Field
from tps_cli.dose.gpu_trial import TOLERANCE_PERCENT, ideal_model
from tps_cli.engines.convolution.devices import gpu_name, is_simulated, on_device, resolve_device
from tps_cli.engines.registry import find_engine
from tps_cli.fluence.direction import Direction
from tps_cli.fluence.plan_beams import beam_directions
from tps_cli.physics.model import BeamModel
from tps_cli.physics.phantom import make_phantom

SIDE_CM, VOXEL_CM, SPACING_CM, FIELD_CM, CONTROL_POINTS = 30.0, 0.25, 0.25, 10.0, 178
_FIELD_RUNS = 3
_LEAF_BOUNDARIES_CM = np.linspace(-15, 15, 61)
_MACHINE = Machine(leaves=LeafSettings(transmission=0.015, leaf_end_offset_cm=0.0, tongue_and_groove_cm=0.03))


@dataclass(frozen=True, eq=False)
class Workload:
    name: str
    patient: Patient
    directions: Callable[[BeamModel, Settings], Sequence[Direction]]

    def run(self, settings: Settings, model: BeamModel | None = None) -> tuple[Volume, Timing]:
        """The dose on the phantom's grid, timed from the beam's description on."""
        model = model or ideal_model()
        with timed() as timing:
            directions = self.directions(model, settings)
            dose = find_engine(settings.algorithm).dose(
                self.patient, directions, model, settings, self.patient.grid
            )
        return Volume(self.patient.grid, dose.values_gy), timing


@dataclass(frozen=True)
class Measurement:
    workload: str
    algorithm: str
    on_cpu: Timing
    on_gpu: Timing | None = None
    difference_percent: float | None = None  # the greatest between the two doses, of the CPU's maximum

    @property
    def passed(self) -> bool:
        return self.difference_percent is None or self.difference_percent <= TOLERANCE_PERCENT


@dataclass(frozen=True)
class BenchmarkResult:
    measurements: tuple[Measurement, ...]
    device: Device
    gpu: str | None
    threads: int
    side_cm: float
    spacing_cm: float
    timing: Timing  # of all the runs
    warnings: tuple[str, ...]

    @property
    def passed(self) -> bool:
        return all(measurement.passed for measurement in self.measurements)


def benchmark(
    *,
    device: Device | str = Device.AUTO,
    arc: bool = False,
    side_cm: float = SIDE_CM,
    spacing_cm: float = SPACING_CM,
) -> BenchmarkResult:
    """Time both algorithms on the CPU. With a GPU, time them there too and compare the doses."""
    require_range("the cube's side", side_cm, 3, 60, "cm")
    require_range("the spacing", spacing_cm, *LIMITS["spacing_across_cm"], "cm")
    with collect_warnings() as warnings:
        auto, device = device == Device.AUTO, resolve_device(Device(device))
        if device == Device.CUDA and is_simulated():
            warn("The kernels ran on the simulator: its times say nothing about a GPU.")
        workloads = [(field_workload(side_cm=side_cm), _FIELD_RUNS)]
        if arc:
            workloads.append((arc_workload(side_cm=side_cm), 1))
        settings = Settings(spacing_across_cm=spacing_cm, spacing_along_cm=spacing_cm, device=device)
        ideal_model()  # loaded off the clock

        def measure_all(chosen: Settings) -> tuple[Device, tuple[Measurement, ...]]:
            return chosen.device, tuple(
                _measure(workload, replace(chosen, algorithm=algorithm, auto_device=False), runs)
                for workload, runs in workloads
                for algorithm in (Algorithm.CC, Algorithm.PB)
            )

        with timed() as timing:
            device, measurements = on_device(replace(settings, auto_device=auto), measure_all)
    gpu = gpu_name() if device == Device.CUDA else None
    return BenchmarkResult(
        measurements, device, gpu, thread_count(), side_cm, spacing_cm, timing, tuple(warnings)
    )


def _measure(workload: Workload, settings: Settings, runs: int) -> Measurement:
    def fastest(device: Device) -> tuple[np.ndarray, Timing]:
        results = (workload.run(replace(settings, device=device)) for _ in range(runs))
        dose, timing = min(results, key=lambda result: result[1].calculation_seconds)
        return dose.values, timing

    expected, on_cpu = fastest(Device.CPU)
    if settings.device != Device.CUDA:
        return Measurement(workload.name, settings.algorithm, on_cpu)
    dose, on_gpu = fastest(Device.CUDA)
    difference_percent = float(100 * np.abs(dose - expected).max() / expected.max())
    return Measurement(workload.name, settings.algorithm, on_cpu, on_gpu, difference_percent)


def field_workload(*, side_cm: float = SIDE_CM, voxel_cm: float = VOXEL_CM) -> Workload:
    """A square field a third as wide as the cube, with the isocentre a third of the way down."""
    field = Field(Jaws.centred(side_cm / 3, side_cm / 3), ssd_cm=100 - side_cm / 3)
    return Workload("field", make_phantom((side_cm,) * 3, voxel_cm), field.directions)


def arc_workload(
    *, side_cm: float = SIDE_CM, voxel_cm: float = VOXEL_CM, control_points: int = CONTROL_POINTS
) -> Workload:
    """Apertures of equal MU round the cube's centre, each through the models of the leaves and the head."""
    beam = _arc(side_cm, control_points)

    def directions(model: BeamModel, settings: Settings) -> Sequence[Direction]:
        return beam_directions(beam, _MACHINE, model, settings)

    return Workload("arc", make_phantom((side_cm,) * 3, voxel_cm), directions)


def _arc(side_cm: float, count: int) -> Beam:
    """Every aperture is held while its MU are given, so each is listed twice."""
    gantry_deg = np.linspace(-179, 179, count).repeat(2)
    turn, y_cm = np.radians(gantry_deg)[:, None], (_LEAF_BOUNDARIES_CM[1:] + _LEAF_BOUNDARIES_CM[:-1]) / 2
    centre_cm, half_gap_cm = 1.8 * np.sin(3 * turn + y_cm / 2.5), 2 + 1.2 * np.sin(5 * turn + y_cm / 0.7)
    tips_cm = np.stack([centre_cm - half_gap_cm, centre_cm + half_gap_cm], axis=1)
    scale = side_cm / SIDE_CM
    leaves = LeafBanks("x", scale * _LEAF_BOUNDARIES_CM, scale * tips_cm * (np.abs(y_cm) < FIELD_CM / 2))
    jaws_cm = np.tile([-FIELD_CM / 2, FIELD_CM / 2], (2 * count, 1)) * scale
    weights = np.arange(1, 2 * count + 1) // 2 / count
    points = ControlPoints(weights, np.outer(gantry_deg, [1, 0, 0]), jaws_cm, jaws_cm, (leaves,))
    return Beam(
        1, "arc", points, (Schedule(1, 1, 200.0),), Energy(6), (0, side_cm / 2, 0), PatientPosition.HFS
    )
