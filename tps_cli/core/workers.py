"""Where tasks run beyond this process. Dask is loaded only when a cluster is asked for."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING

from tps_cli.core.errors import InputError, require_range

if TYPE_CHECKING:
    from tps_cli.core.cluster import Cluster

MAX_WORKERS = 256

GPU_SHARERS_VARIABLE = "TPS_CUDA_SHARED_BY"  # so many processes divide a GPU's memory among them


@dataclass(frozen=True)
class Workers:
    """A `count` of processes to start on this computer, or the `scheduler` of a cluster, or neither."""

    count: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.count is not None and self.scheduler is not None:
            raise InputError("`workers` and `scheduler` exclude each other", "Give one of them.")
        if self.count is not None:
            require_range("the number of workers", self.count, 1, MAX_WORKERS)

    def __bool__(self) -> bool:
        return self.count is not None or self.scheduler is not None

    def cluster(self, *, on_gpus: bool = False) -> "AbstractContextManager[Cluster | None]":
        if not self:
            return nullcontext()
        try:
            from tps_cli.core import cluster
        except ModuleNotFoundError:
            remedy = 'Install it with: pip install "tps-cli[cluster]"'
            raise InputError("a cluster needs Dask", remedy) from None
        return cluster.started(self.count, on_gpus) if self.count else cluster.joined(self.scheduler or "")
