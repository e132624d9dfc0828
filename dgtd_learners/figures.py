"""Making and saving figures. matplotlib is imported only on use."""

from pathlib import Path
from typing import TYPE_CHECKING

from dgtd_learners import storage
from dgtd_learners.aliases import FilePath

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def check_path(path: FilePath) -> str:
    """The image format for `path`, which must be writable."""
    from matplotlib.backend_bases import FigureCanvasBase

    storage.check_writable(path)
    kind = Path(path).suffix[1:].lower() or "png"
    if kind not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"cannot draw a .{kind} file; end {path} with .png, .pdf or .svg")
    return kind


def new_figure(size: tuple[float, float], path: FilePath | None) -> "Figure":
    """A figure that pyplot can show, or if it is meant for a file, one that needs no window."""
    if path is None:
        from matplotlib import pyplot

        return pyplot.figure(figsize=size, layout="constrained")
    from matplotlib.figure import Figure

    check_path(path)
    return Figure(figsize=size, layout="constrained")


def tidy(axes: "Axes", title: str, **labels: object) -> None:
    """The house style."""
    axes.set(**labels)
    axes.set_title(title, loc="left", fontsize=11)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.2)


def finish(figure: "Figure", path: FilePath | None) -> "Figure":
    """Save `figure` if there is a path."""
    if path is not None:
        kind = check_path(path)
        storage.write_atomically(path, lambda file: figure.savefig(file, format=kind, dpi=160))
    return figure
