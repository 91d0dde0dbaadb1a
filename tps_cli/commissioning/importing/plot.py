"""The curves of a beam folder, as they are filed."""

from matplotlib.figure import Figure

from tps_cli.formats.beam_folder import PDD_FILE, PROFILES_FILE, BeamFolder
from tps_cli.formats.beam_tables import read_curves
from tps_cli.reports.pages import drawing

_PANELS = {PDD_FILE: ("Depth doses", "depth (cm)"), PROFILES_FILE: ("Profiles", "off the axis (cm)")}


def folder_figure(folder: BeamFolder) -> Figure:
    with drawing((11, 4)) as figure:
        figure.suptitle(folder.name, weight="bold")
        for axes, (name, (title, label)) in zip(figure.subplots(1, 2), _PANELS.items(), strict=True):
            path = folder.file(name)
            for curve in read_curves(path, profiles=name == PROFILES_FILE) if path.exists() else ():
                axes.plot(curve.position_cm, 100 * curve.dose / curve.dose.max(), linewidth=0.6)
            axes.set(title=title, xlabel=label, ylabel="% of the curve's maximum")
            axes.grid()
    return figure
