"""Real logs against their plans: the dose of each on a phantom, and what planted faults do to the checks.

python -m benchmarks.delivery_logs
"""

import shutil
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

import beamdata
import tps_cli as tps
from benchmarks.reference_data import REFERENCE_DATA
from tps_cli.core.notices import collect_warnings
from tps_cli.formats.dicom.rtplan import read_plan
from tps_cli.logs.errors import fraction_errors
from tps_cli.logs.fractions import sort_into_fractions
from tps_cli.logs.log import Log
from tps_cli.logs.reading import read_log
from tps_cli.logs.report import LogReport

LOGS = REFERENCE_DATA / "third-party/logs"
PAIRS = [  # the log, its plan, the beams in it, and gamma's per cent and mm
    ("trajectory/v21_mlc_speed_m120.bin", "trajectory/mlc_speed_m120_rtplan.dcm", [0], 1),
    ("trajectory/v3_picket_fence_error_hd120.bin", "trajectory/picket_fence_error_hd120_rtplan.dcm", [0], 1),
    ("trf/v1_imrt_three_beams.trf", "trf/imrt_rtplan.dcm", [4, 5, 6], 2),
]


def with_faults(log: Log) -> Iterator[tuple[str, Log]]:
    """The faults go into the log's first field."""
    field, *others = log.fields
    leaves_cm = field.actual.leaves_cm.copy()
    first, last = np.searchsorted(field.reading, [0.4 * field.amount, 0.6 * field.amount])
    pair = leaves_cm.shape[2] // 2
    leaves_cm[first:last, 1, pair] = leaves_cm[first, 1, pair]
    changes = {
        "as logged": {},
        "a leaf stuck for a fifth of the MU": {"actual": replace(field.actual, leaves_cm=leaves_cm)},
        "4% of the MU missing throughout": {"reading": 0.96 * field.reading},
        "stopped at 96%": {"reading": np.minimum(field.reading, 0.96 * field.amount)},
    }
    for name, change in changes.items():
        yield name, replace(log, fields=(replace(field, **change), *others))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, collect_warnings(), tps.use_threads(1):
        shutil.copytree(beamdata.FOLDER / "demo-machine", Path(folder, "demo-machine"))
        beam = tps.BeamChoice(folder, "demo-machine")
        tps.generate_beam_parameters(beam)
        for log, plan, beams, criterion in PAIRS:
            doses, seconds = [], []
            for delivery in (tps.Planned(beams), tps.Logged(LOGS / log, beams)):
                started = time.process_time()
                how = {"plan": LOGS / plan, "beam": beam, "calculation": tps.Calculation(cache=False)}
                doses.append(tps.compute_dose(tps.Phantom((24, 24, 24)), delivery, **how).dose)
                seconds.append(time.process_time() - started)
            gamma = tps.gamma_index(*doses, tps.GammaCriteria(criterion, criterion))
            largest = np.abs(doses[1].values - doses[0].values).max() / doses[0].values.max()
            print(
                f"{log}: {gamma.pass_rate:.2f}% at {criterion}%/{criterion} mm; at most {largest:.2%} apart"
            )
            print(f"  CPU seconds: {seconds[0]:.1f} from the plan, {seconds[1]:.1f} from the log")
            for name, faulty in with_faults(read_log(LOGS / log)):
                treatment = sort_into_fractions(read_plan(LOGS / plan), [faulty], beams)
                checks = LogReport(fraction_errors(treatment), {}, treatment.strays, {}).checks
                print(f"  {name}: {'; '.join(str(check) for check in checks if not check.passed) or 'pass'}")


if __name__ == "__main__":
    main()
