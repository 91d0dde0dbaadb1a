"""Commission the measured beams and a synthetic unflattened one, and compare each with its scans.

Every figure is the worst over the beam's fields, as CC / PB. Name beams to run only those.
"""

import sys
from dataclasses import replace

from benchmarks.peer_runs import processor_name
from benchmarks.reference_data import reference_path
from tests.commissioning.synthetic_linac import SyntheticLinac
from tps_cli.commissioning import agreement
from tps_cli.commissioning.commission import (
    FITTED_ALGORITHMS,
    SMALL_SIDE_CM,
    commission,
    fitted_depth_doses,
    fitted_profiles,
)
from tps_cli.commissioning.folder.reading import read_measurements, read_output_factors
from tps_cli.core.notices import collect_warnings
from tps_cli.core.settings import Settings
from tps_cli.core.threads import use_threads
from tps_cli.core.timing import timed
from tps_cli.formats.beam_folder import list_beams

LEFT_OUT_CM = (5.0, 6.0, 20.0)  # those of them that a beam has
RECTANGLES_CM = ((4.0, 36.0), (36.0, 4.0), (6.0, 20.0), (20.0, 6.0), (10.0, 30.0), (30.0, 10.0))


def both(figures):
    """`figures(algorithm)` gives values, of which the worst is shown."""
    return _pair([figures(algorithm) for algorithm in FITTED_ALGORITHMS], lambda value: value)


def _pair(results, figure):
    worst = [[abs(value) for value in map(figure, found) if value is not None] for found in results]
    return " / ".join(f"{max(values):.2f}" for values in worst) if all(worst) else "-"


def depth_dose_figures(model, curves):
    results = [
        agreement.compare_depth_doses(model, curves, Settings(algorithm, refine_small_fields=True))
        for algorithm in FITTED_ALGORITHMS
    ]
    return [_pair(results, lambda a: a.p95_percent), _pair(results, lambda a: a.build_up_gamma())]


def profile_figures(model, profiles):
    profiles = [profile for profile in profiles if 5 <= profile.depth_cm <= 20]
    results = [agreement.compare_profiles(model, profiles, algorithm) for algorithm in FITTED_ALGORITHMS]
    return [
        _pair(results, lambda a, key=key: getattr(a, key))
        for key in ("inner_percent", "edge_mm", "tail_percent")
    ]


def output_figure(model, factors):
    return both(lambda by: [a.difference_percent for a in agreement.compare_outputs(model, factors, by)])


def only(measured, keep):
    names = ("depth_doses", "profiles", "output_factors")
    return replace(
        measured, **{n: tuple(s for s in getattr(measured, n) if keep(s.field_cm[0])) for n in names}
    )


def rows(name, measured):
    """One row of each table: the fitted fields, the small ones among them, and fields left out."""
    with use_threads(1), timed() as timing:
        model = commission(measured)
    large, small = (only(measured, lambda side, s=s: (side < SMALL_SIDE_CM) == s) for s in (False, True))
    reference = tuple(factor for factor in measured.output_factors if factor.field_cm == (10, 10))
    narrow = small.depth_doses and [
        name,
        *depth_dose_figures(model, fitted_depth_doses(measured)[: len(small.depth_doses)]),
        output_figure(model, small.output_factors and reference + small.output_factors),
        *profile_figures(model, fitted_profiles(small, model)),
    ]
    fitted = [
        name,
        f"{timing.calculation_cpu_seconds:.0f}",
        *depth_dose_figures(model, fitted_depth_doses(large)),
        both(
            lambda by: [
                agreement.compare_calibration(
                    model, measured.calibration, Settings(by, refine_small_fields=True)
                ).difference_percent
            ]
        ),
        output_figure(model, large.output_factors),
        *profile_figures(model, fitted_profiles(large, model)),
    ]
    model, rest = (
        commission(only(measured, lambda side: side not in LEFT_OUT_CM)),
        only(measured, LEFT_OUT_CM.__contains__),
    )
    predicted = [
        name,
        ", ".join(f"{scan.field_cm[0]:g}" for scan in rest.depth_doses),
        *depth_dose_figures(model, fitted_depth_doses(rest)),
        output_figure(model, reference + rest.output_factors),
        *profile_figures(model, fitted_profiles(rest, model)),
    ]
    return fitted, narrow, predicted


def print_table(headings, table):
    for row in (headings, ["---"] * len(headings), *table):
        print(f"| {' | '.join(row)} |")
    print()


def rectangles(linac):
    factors = [linac.output_factor(*field_cm) for field_cm in ((10.0, 10.0), *RECTANGLES_CM)]
    for label, given in (
        ("all six given", RECTANGLES_CM),
        ("two given", RECTANGLES_CM[:2]),
        ("squares only", ()),
    ):
        yield [label, output_figure(commission(linac.measurements(rectangles=given)), factors)]


def main():
    linac, chosen = SyntheticLinac(), sys.argv[1:]
    beams = {
        folder.name: read_measurements(folder) for folder in list_beams(reference_path("third-party/beams"))
    }
    small_fields = reference_path("third-party/small-fields")
    beams["mppg-linac/X06"] = replace(
        read_measurements(list_beams(small_fields, "mppg-linac")[0]),
        output_factors=read_output_factors(small_fields / "siemens-artiste/X06/output_factors.csv"),
    )
    beams["synthetic/X06FFF"] = linac.measurements((4.0, 6.0, 10.0, 15.0, 20.0, 28.0, 36.0))
    with collect_warnings():
        fitted, narrow, predicted = zip(
            *(rows(*beam) for beam in beams.items() if beam[0] in chosen or not chosen), strict=True
        )
        depth_dose, profile = ["95% within (%)", "build-up γ"], ["inner (%)", "edge (mm)", "tail (%)"]
        print(processor_name(), end="\n\n")
        print_table(["beam", "CPU s", *depth_dose, "calibration (%)", "output (%)", *profile], fitted)
        print_table(["beam", *depth_dose, "output (%)", *profile], filter(None, narrow))
        print_table(["beam", "left out (cm)", *depth_dose, "output (%)", *profile], predicted)
        if not chosen:
            print_table(["rectangles", "output (%)"], list(rectangles(linac)))


if __name__ == "__main__":
    main()
