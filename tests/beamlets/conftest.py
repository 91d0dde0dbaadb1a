import pytest

from tps_cli.core.notices import collect_warnings


@pytest.fixture(autouse=True)
def said():
    """The test's warnings; `said("text")` tells whether one holds that text."""
    with collect_warnings() as warnings:
        yield lambda text: any(text in warning for warning in warnings)
