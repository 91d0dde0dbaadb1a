from typing import TYPE_CHECKING, Annotated, Any

from rich.console import RenderableType
from typer import Option

from tps_cli.cli import options
from tps_cli.cli.terminal import command, table, verdict
from tps_cli.core.settings import Device

if TYPE_CHECKING:
    from tps_cli.starter.benchmark import BenchmarkResult, Measurement

PANEL = options.Panel.START


def benchmark(
    arc: Annotated[bool, Option("--arc", help="Also time an arc of 178 apertures: a minute or so.")] = False,
    size: Annotated[
        float, Option(metavar="CM", help="The water cube's side; the field is a third of it.")
    ] = 30.0,
    spacing: Annotated[float, Option(metavar="CM", help="Matrix spacing across and along the rays.")] = 0.25,
    device: Annotated[Device, Option(case_sensitive=False, help="Where to calculate.")] = Device.AUTO,
    threads: options.ThreadsOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Time both algorithms on this computer, and check its GPU against its CPU.

    It needs no beam data. Exit 1 means that the two differ by over 0.1% of the maximum dose.

    Example: tps benchmark --device cuda --arc
    """
    with command(as_json, threads) as outcome:
        from tps_cli.starter import benchmark as workflow

        result = workflow.benchmark(device=device, arc=arc, side_cm=size, spacing_cm=spacing)
        keys = {
            "device": result.device,
            "gpu": result.gpu,
            "threads": result.threads,
            "size_cm": result.side_cm,
            "spacing_cm": result.spacing_cm,
            "workloads": [_keys(measurement) for measurement in result.measurements],
            "passed": result.passed,
        }
        outcome.set(keys, *_views(result), timing=result.timing, passed=result.passed)


def _keys(measurement: "Measurement") -> dict[str, Any]:
    return {
        "workload": measurement.workload,
        "algorithm": measurement.algorithm,
        "seconds_on_cpu": measurement.on_cpu.calculation_seconds,
        "cpu_seconds_on_cpu": measurement.on_cpu.calculation_cpu_seconds,
        "seconds_on_gpu": measurement.on_gpu and measurement.on_gpu.calculation_seconds,
        "difference_percent": measurement.difference_percent,
        "passed": measurement.passed,
    }


def _views(result: "BenchmarkResult") -> list[RenderableType]:
    headings, rows = ["workload", "algorithm", "CPU (s)"], []
    if result.gpu:
        headings += ["GPU (s)", "difference (% of max)", ""]
    for m in result.measurements:
        row: list[object] = [m.workload, m.algorithm.upper(), f"{m.on_cpu.calculation_seconds:.3f}"]
        if m.on_gpu:
            row += [f"{m.on_gpu.calculation_seconds:.3f}", f"{m.difference_percent:.2g}", verdict(m.passed)]
        rows.append(row)
    title = f"6 MV on a {result.side_cm:g} cm cube of water, at {result.spacing_cm:g} cm spacing"
    return [table(title, headings, rows), f"CPU threads: {result.threads}. GPU: {result.gpu or 'none used'}."]
