"""What each version of model.h5 holds, and how it becomes today's `BeamModel`. See docs/file-formats.md.

A released layout never changes. A new part is a field with a default, and an `Optional` entry in the
newest layout. A change to what an entry means needs a new version, and a migration in the older ones.
"""

from typing import Any

import numpy as np

from tps_cli.core.energy import Energy
from tps_cli.core.machine import LeafSettings
from tps_cli.formats.hdf5_layout import ARRAY, NUMBER, ByName, Entry, Json, Number, Optional, Record
from tps_cli.physics.accessory_models import ConeModel, Scatter, WedgeModel
from tps_cli.physics.cones import ConeKernel
from tps_cli.physics.hardening import HardeningResponse
from tps_cli.physics.head import Head, PrimaryCollimator
from tps_cli.physics.model import BeamModel, Corrections
from tps_cli.physics.spectrum import Spectrum

_CONES = Record(
    ConeKernel,
    terma_gy=ARRAY,
    polar_rad=ARRAY,
    radius_cm=ARRAY,
    cumulative=ARRAY,
    amplitudes=ARRAY,
    rates_per_cm=ARRAY,
)
_BEAM: dict[str, Entry] = {
    "energy": Record(Energy, mv=Number(int), fff=Number(bool)),
    "sad_cm": NUMBER,
    "spectrum": Record(Spectrum, energy_mev=ARRAY, photons=ARRAY),
    "near": _CONES,
    "far": _CONES,
    "pencil_gy": ARRAY,
    "contamination_gy": ARRAY,
    "measured_sides_cm": ARRAY,
    "caveats": Json(tuple),
    "fit": Json(dict),
}
_HEAD_1 = Record(
    Head,
    off_centre_ratio=ARRAY,
    source_sigma_cm=ARRAY,
    jaw_transmission=NUMBER,
    edge_sides_cm=ARRAY,
    edge_offsets_cm=ARRAY,
    extra_focal_weights=ARRAY,
    extra_focal_spreads=ARRAY,
)
_CORRECTIONS_1 = Record(
    Corrections,
    calibration_constant=NUMBER,
    sc_sides_cm=ARRAY,
    sc=ARRAY,
    output_fields_cm=ARRAY,
    sp=ARRAY,
    off_axis=ARRAY,
)


def _from_version_1(cc: Corrections, pb: Corrections, **beam: Any) -> BeamModel:
    """It had a group for each of two algorithms, and only an ideal source had its spectrum from a table."""
    is_ideal = beam["fit"].get("spectrum", {}).get("form") == "table"
    beam["contamination_gy"] = np.insert(beam["contamination_gy"], 1, 0, axis=0)  # it had no term of 0.8 cm
    return BeamModel(**beam, by_algorithm={"cc": cc, "pb": pb}, is_ideal=is_ideal)


_VERSION_1 = Record(_from_version_1, **_BEAM, head=_HEAD_1, cc=_CORRECTIONS_1, pb=_CORRECTIONS_1)

_HEAD_2 = Record(
    Head,
    **_HEAD_1.entries,
    extra_focal_aspect=Optional(NUMBER),
    primary_collimator=Optional(
        Record(
            PrimaryCollimator,
            tangent=NUMBER,
            sigma_tangent=NUMBER,
            shoulder=NUMBER,
            shoulder_tangent=NUMBER,
            transmission=NUMBER,
        )
    ),
)
_CORRECTIONS_2 = Record(
    Corrections,
    **_CORRECTIONS_1.entries,
    leaf_sides_cm=Optional(ARRAY),
    leaf_outputs=Optional(ARRAY),
    hardening=Optional(ARRAY),
    contamination_gy=Optional(ARRAY),
)
_LEAVES = Record(
    LeafSettings,
    transmission=Optional(NUMBER),
    leaf_end_offset_cm=Optional(NUMBER),
    tongue_and_groove_cm=Optional(NUMBER),
    rounded_end_cm=Optional(NUMBER),
    x_jaws=Optional(Number(bool)),
    y_jaws=Optional(Number(bool)),
)
_CONES_2 = Record(ConeKernel, **_CONES.entries, softer_gy=Optional(ARRAY))
_WEDGE = Record(
    WedgeModel,
    scanned_deg=Number(int),
    position_cm=ARRAY,
    thickness_cm=ARRAY,
    reach_cm=NUMBER,
    profiled_cm=NUMBER,
    softening=NUMBER,
    extra_hardening=NUMBER,
    scatter=Record(Scatter, weight=NUMBER, sigma_cm=NUMBER, spread=NUMBER, softer=NUMBER, source_cm=NUMBER),
    fields_cm=ARRAY,
    outputs=ARRAY,
)
_STEREOTACTIC_CONE = Record(
    ConeModel,
    diameter_mm=NUMBER,
    radius_cm=NUMBER,
    sigma_cm=NUMBER,
    tail=NUMBER,
    tail_cm=NUMBER,
    hardening=NUMBER,
    widest_jaws_cm=NUMBER,
    outputs=ByName(NUMBER),
    cc_hardening=Optional(NUMBER),
)
_VERSION_2 = Record(
    BeamModel,
    **(_BEAM | {"near": _CONES_2, "far": _CONES_2}),
    head=_HEAD_2,
    by_algorithm=ByName(_CORRECTIONS_2),
    leaves=Optional(_LEAVES),
    wedges=Optional(ByName(_WEDGE)),
    cones=Optional(ByName(_STEREOTACTIC_CONE)),
    hardening=Optional(Record(HardeningResponse, terms=ARRAY)),
    is_ideal=Number(bool),
)

LAYOUTS = {1: _VERSION_1, 2: _VERSION_2}
