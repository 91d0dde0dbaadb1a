from tests.dicom.conftest import said  # noqa: F401
from tests.plans.conftest import install, run  # noqa: F401
