from tests.plans.conftest import install, run  # noqa: F401
