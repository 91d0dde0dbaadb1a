import signal
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from tps_cli.cli import case_options as case
from tps_cli.cli import comparison_options as comparing
from tps_cli.cli import options
from tps_cli.cli.dose_options import ClusterSetup
from tps_cli.cli.terminal import command

PANEL = options.Panel.DOSE


def _node(metavar: str, help: str, default: str | bool = True) -> Any:
    return Option(metavar=metavar, help=help, show_default=default, rich_help_panel="The DICOM node")


def receive(
    *,
    into: Annotated[
        Path, Option(metavar="DIR", help="The folder for what arrives, the reports and index.html.")
    ],
    watch: Annotated[
        Path | None,
        Option(metavar="DIR", help="Also take plans and logs from this folder.", show_default="none"),
    ] = None,
    on_result: Annotated[
        str | None,
        Option(
            metavar="COMMAND",
            help="Run this after each verdict. It gets TPS_VERDICT, TPS_REPORT and the JSON as its input.",
            show_default="none",
        ),
    ] = None,
    keep_days: Annotated[
        float | None,
        Option(metavar="DAYS", help="Clear a case this long after its last object.", show_default="never"),
    ] = None,
    wait_minutes: Annotated[
        float,
        Option(
            metavar="MINUTES",
            help="How long to wait for a fraction's other logs, or for CT slices that may not exist.",
        ),
    ] = 15.0,
    max_object_mb: Annotated[float, Option(metavar="MB", help="Refuse larger objects.")] = 1000.0,
    host: Annotated[
        str, _node("ADDRESS", "Where to listen. Any address but loopback needs --allow.")
    ] = "127.0.0.1",
    port: Annotated[int, _node("N", "The port; 0 takes a free one.")] = 11112,
    ae_title: Annotated[str, _node("AE", "This node's AE title.")] = "TPS",
    allow: Annotated[
        list[str] | None, _node("AE", "Accept this calling AE title. May be repeated.", "any")
    ] = None,
    tls_cert: Annotated[
        Path | None, _node("FILE.pem", "Accept TLS only, with this certificate.", "no TLS")
    ] = None,
    tls_key: Annotated[
        Path | None, _node("FILE.pem", "The certificate's key.", "in the certificate's file")
    ] = None,
    tls_ca: Annotated[
        Path | None, _node("FILE.pem", "Accept only senders that this authority signed.", "any")
    ] = None,
    body: case.BodyOption = None,
    density: case.DensityOption = None,
    density_curve: case.DensityCurveOption = None,
    material_table: case.MaterialTableOption = None,
    arc_step: case.ArcStepOption = None,
    gamma: comparing.GammaSetup,
    means: comparing.MeansSetup,
    rescale: comparing.RescaleOption = False,
    within: comparing.WithinOption = None,
    roi: comparing.RoiOption = None,
    metric: comparing.MetricOption = None,
    how: ClusterSetup,
    converged: options.ConvergedOption = False,
    threads: options.ThreadsOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Check every plan and log that is sent over DICOM or put into a folder, until stopped.

    Example: tps receive --into checks/ --watch linac-logs/ --density-curve scanner.csv
    """
    with command(as_json, threads) as outcome, _stopping_on_sigterm():
        from tps_cli.receiver import receive as workflow
        from tps_cli.receiver.node import Node

        done = workflow.receive(
            into,
            Node(host, port, ae_title, allow or (), tls_cert, tls_key, tls_ca),
            watch=watch,
            on_result=on_result,
            keep_days=keep_days,
            wait_minutes=wait_minutes,
            max_object_mb=max_object_mb,
            body=body,
            densities=case.CaseSetup(density=density).case(into, None).densities,
            density_curve=density_curve,
            material_table=material_table,
            arc_step_deg=arc_step,
            beam=how.beam(),
            calculation=how.calculation(converged=converged),
            criteria=gamma.criteria(),
            **means.arguments(),
            rescale=rescale,
            rois=roi or (),
            within=within,
            metrics=metric or (),
        )
        line = f"Stopped. Checks that passed: {done.passed}; failed: {done.failed}; not made: {done.errors}."
        keys = {name: value for name, value in asdict(done).items() if name != "timing"}
        outcome.set(keys, line, timing=done.timing)


@contextmanager
def _stopping_on_sigterm() -> Iterator[None]:
    """A service manager stops a program with SIGTERM, which is here the same as Ctrl+C."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
