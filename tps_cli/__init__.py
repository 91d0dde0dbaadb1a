"""Radiotherapy dose calculation, for research and independent checks.

The names in `__all__` are the Python interface (docs/python.md). Every module below this one is internal.
"""

# ruff: noqa: F403, F405

from importlib import import_module
from typing import TYPE_CHECKING

from tps_cli.core.version import VERSION

__version__ = VERSION
__all__ = [
    "BeamChoice",
    "BeamSet",
    "BeamletFile",
    "BeamletOptions",
    "BeamletsResult",
    "BraggResult",
    "Calculation",
    "CaseChoice",
    "Commissioned",
    "DepthDoseComparison",
    "Dose",
    "DoseComparison",
    "DoseResult",
    "Field",
    "FieldImage",
    "Gamma",
    "GammaCriteria",
    "Grid",
    "ImportResult",
    "Imrt",
    "InputError",
    "Jaws",
    "KernelResult",
    "Logged",
    "MissingTags",
    "Node",
    "OpenField",
    "OptimisedPlan",
    "Patient",
    "Phantom",
    "Plan",
    "PlanCheck",
    "Planned",
    "PortalImages",
    "Result",
    "Scan",
    "SpotResult",
    "StripResult",
    "SumResult",
    "Vmat",
    "Volume",
    "VoxelPhantom",
    "check_plan",
    "compare_dose",
    "compare_poly_ca",
    "compute_beamlets",
    "compute_dose",
    "fit_bragg",
    "fit_epid_kernel",
    "fit_spot",
    "gamma_index",
    "generate_beam_parameters",
    "generate_field_dose_image",
    "generate_ideal_model",
    "import_beam_data",
    "open_beamlets",
    "optimise_plan",
    "read_dose",
    "read_plan",
    "read_scans",
    "receive",
    "reconstruct_spot",
    "sum_beamlets",
    "use_threads",
]

if TYPE_CHECKING:
    from tps_cli.api import *
else:

    def __getattr__(name: str) -> object:
        """NumPy and Numba load with the first name that is used, so that `tps --help` does without them."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module("tps_cli.api"), name)

    def __dir__() -> list[str]:
        return list(__all__)
