from tests.dicom.conftest import said

__all__ = ["said"]
