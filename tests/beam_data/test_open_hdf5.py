import h5py
import pytest

from tps_cli.formats import hdf5


@pytest.mark.parametrize("how", [{"mode": "r"}, {"mode": "r+"}, {"mode": "r", "locking": True}])
def test_a_file_that_the_caller_has_open_is_read(tmp_path, how):
    path = tmp_path / "file.h5"
    with hdf5.create(path) as file:
        hdf5.mark(file, "sample", 1)
    with h5py.File(path, **how) as theirs:
        with hdf5.reading(path, "sample", 1, "") as ours:
            assert ours.attrs["format_version"] == 1
        assert hdf5.kind_of(path) == "sample" and "format" in theirs.attrs
