"""The engines by name. One that ships is imported only when it is chosen."""

from pkgutil import resolve_name

from tps_cli.core.errors import InputError
from tps_cli.core.settings import Algorithm
from tps_cli.engines.engine import Engine

ENGINES: dict[str, Engine | str] = {
    Algorithm.CC: "tps_cli.engines.convolution.engine:COLLAPSED_CONE",
    Algorithm.PB: "tps_cli.engines.convolution.engine:PENCIL_BEAM",
    Algorithm.MC: "tps_cli.engines.monte_carlo.engine:MONTE_CARLO",
}


def register_engine(engine: Engine) -> None:
    """Make `engine` a choice of `Calculation(algorithm=engine.name)`, for as long as this process runs."""
    if engine.name.lower() in ENGINES:
        raise InputError(f"there is an algorithm named {engine.name!r} already", "Choose another name.")
    ENGINES[engine.name.lower()] = engine


def find_engine(algorithm: str) -> Engine:
    if (engine := ENGINES.get(str(algorithm).lower())) is None:
        raise InputError(f"the algorithm is {algorithm!r}", f"Choose among {', '.join(ENGINES)}.")
    return resolve_name(engine) if isinstance(engine, str) else engine
