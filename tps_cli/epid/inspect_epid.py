"""What an EPID kernel or an RTIMAGE holds."""

from dataclasses import asdict
from pathlib import Path

from tps_cli.core.notices import warn
from tps_cli.epid import text
from tps_cli.epid.files.kernel_file import is_kernel, kernel_record, read_kernel
from tps_cli.epid.files.rtimage import acquisition
from tps_cli.formats.dicom.dataset import modality_of, open_header
from tps_cli.reports.inspection import Inspection, TitledListing


def inspect_epid(path: Path) -> Inspection | None:
    header = open_header(path) if path.is_file() else None
    if header and modality_of(header) == "RTIMAGE":
        facts = {
            name: value
            for name, value in asdict(acquisition(header)).items()
            if name not in ("path", "frames")
        }
        rows = [(name, "not stated" if value in (None, "") else value) for name, value in facts.items()]
        return Inspection("image", facts, [TitledListing("What the image says of its beam", ("", ""), rows)])
    if not is_kernel(path):
        return None
    kernel = read_kernel(path)
    for caveat in kernel.caveats:
        warn(caveat)
    listings = [TitledListing(title, *listing) for title, listing in text.kernel_listings(kernel).items()]
    return Inspection("epid_kernel", kernel_record(kernel), listings)
