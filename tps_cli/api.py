"""Where the names that `tps_cli` exports come from. The commands call these same functions."""

from tps_cli.beamlets.beams import BeamSet as BeamSet
from tps_cli.beamlets.compute_beamlets import compute_beamlets as compute_beamlets
from tps_cli.beamlets.compute_beamlets import sum_beamlets as sum_beamlets
from tps_cli.beamlets.files.reader import BeamletFile as BeamletFile
from tps_cli.beamlets.files.reader import open_beamlets as open_beamlets
from tps_cli.beamlets.job import BeamletOptions as BeamletOptions
from tps_cli.checking.check_plan import check_plan as check_plan
from tps_cli.checking.compare_dose import compare_dose as compare_dose
from tps_cli.commissioning.compare_poly_ca import compare_poly_ca as compare_poly_ca
from tps_cli.commissioning.generate_beam_parameters import (
    generate_beam_parameters as generate_beam_parameters,
)
from tps_cli.commissioning.generate_beam_parameters import generate_ideal_model as generate_ideal_model
from tps_cli.commissioning.importing.import_beam_data import import_beam_data as import_beam_data
from tps_cli.core.errors import InputError as InputError
from tps_cli.core.grid import Grid as Grid
from tps_cli.core.grid import Volume as Volume
from tps_cli.core.patient import Patient as Patient
from tps_cli.core.plane import Jaws as Jaws
from tps_cli.core.threads import use_threads as use_threads
from tps_cli.dose.case import CaseChoice as CaseChoice
from tps_cli.dose.choices import BeamChoice as BeamChoice
from tps_cli.dose.choices import Calculation as Calculation
from tps_cli.dose.compute_dose import compute_dose as compute_dose
from tps_cli.dose.deliveries import OpenField as OpenField
from tps_cli.dose.deliveries import Planned as Planned
from tps_cli.dose.fields import Field as Field
from tps_cli.dose.phantoms import Phantom as Phantom
from tps_cli.dose.phantoms import VoxelPhantom as VoxelPhantom
from tps_cli.epid.field_image import generate_field_dose_image as generate_field_dose_image
from tps_cli.epid.files.rtimage import MissingTags as MissingTags
from tps_cli.epid.fit_epid_kernel import fit_epid_kernel as fit_epid_kernel
from tps_cli.epid.portal_images import PortalImages as PortalImages
from tps_cli.evaluation.gamma import gamma_index as gamma_index
from tps_cli.evaluation.gamma_criteria import GammaCriteria as GammaCriteria
from tps_cli.logs.logged import Logged as Logged
from tps_cli.planning.optimise_plan import optimise_plan as optimise_plan
from tps_cli.planning.techniques import Imrt as Imrt
from tps_cli.planning.techniques import Vmat as Vmat
from tps_cli.proton.fit_bragg import fit_bragg as fit_bragg
from tps_cli.proton.fit_spot import fit_spot as fit_spot
from tps_cli.proton.reconstruct_spot import reconstruct_spot as reconstruct_spot
from tps_cli.receiver.node import Node as Node
from tps_cli.receiver.receive import receive as receive
