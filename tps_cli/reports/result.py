"""What the result of every function offers a script."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tps_cli.core.arguments import AnyPath
from tps_cli.core.errors import InputError
from tps_cli.core.json_text import json_ready, json_text
from tps_cli.formats.files import PLOT_SUFFIXES, check_outputs, write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure  # it is slow to load, so each `plot` imports what it needs

Writers = Mapping[str, Callable[[Path], None]]  # by the ending of a file's name


class Result(ABC):
    """A dataclass declared with `repr=False`, which has `warnings` and may have `timing` and `inputs`."""

    warnings: tuple[str, ...]

    @abstractmethod
    def plot(self) -> "Figure":
        """A Matplotlib figure, which a notebook shows and whose `savefig` writes it."""

    @abstractmethod
    def _summary(self) -> str: ...

    @abstractmethod
    def _keys(self) -> Mapping[str, Any]: ...

    def _writers(self) -> Writers:
        return {}

    def __repr__(self) -> str:
        count = len(self.warnings)
        return f"<{type(self).__name__} {self._summary()}{f'; warnings: {count}' * bool(count)}>"

    def to_dict(self) -> dict[str, Any]:
        """Plain values, under the keys of the command's JSON."""
        timing = asdict(self.timing) if hasattr(self, "timing") else {}
        return dict(json_ready({**self._keys(), **timing, "warnings": self.warnings}))

    def save(self, path: AnyPath) -> None:
        """Write the file `path`, whose ending chooses its kind: .json, a plot, or one of the result's own."""
        writers = {
            ".json": self._write_json,
            **dict.fromkeys(PLOT_SUFFIXES, self._write_plot),
            **self._writers(),
        }
        if (write := writers.get((path := Path(path)).suffix.lower())) is None:
            cause = f"a {type(self).__name__} is not saved as that kind of file"
            raise InputError(cause, f"End its name with {', '.join(writers)}.", file=path)
        inputs: Collection[Path] = getattr(self, "inputs", ())
        check_outputs([path], inputs)
        write(path)

    def _write_json(self, path: Path) -> None:
        write_text(path, json_text(self.to_dict()) + "\n")

    def _write_plot(self, path: Path) -> None:
        from tps_cli.reports.pages import save_figure

        save_figure(path, self.plot())
