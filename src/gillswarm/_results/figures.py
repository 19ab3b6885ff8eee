"""What all plots share: panels, colours and saving."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from gillswarm._errors import StorageError
from gillswarm._results.files import PathLike, as_path, check_writable, replacing

MOST_PANELS = 12

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_STYLE: Any = {
    "text.parse_math": False,  # a user's $ is a dollar sign
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": "medium",
    "legend.frameon": False,
    "legend.fontsize": "small",
}


@contextmanager
def panels(count: int, title: str) -> Iterator[tuple[Figure, list[Axes]]]:
    """A figure with `count` panels, up to MOST_PANELS."""
    shown = min(count, MOST_PANELS)
    columns = shown if shown <= 3 else 2 if shown == 4 else 3
    rows = -(-shown // columns)
    size = (7.0, 4.2) if shown == 1 else (3.7 * columns, 2.6 * rows + 0.8)
    with matplotlib.rc_context(_STYLE):
        figure = pyplot.figure(figsize=size, layout="constrained")
        left_out = f" (the first {shown} of {count} quantities)" if shown < count else ""
        figure.suptitle(title + left_out)
        yield figure, [figure.add_subplot(rows, columns, at + 1) for at in range(shown)]


def shades(count: int) -> list[Any]:
    """Colours for the points of a sweep."""
    if count == 1:
        return [COLOURS[0]]
    return list(matplotlib.colormaps["viridis"](np.linspace(0, 0.85, count)))


def add_legend(figure: Figure, entries: Sequence[tuple[Any, str]]) -> None:
    if entries:
        handles, labels = zip(*entries, strict=True)
        legend = figure.legend(
            handles, ["-"] * len(labels), loc="outside lower center", ncols=min(len(labels), 4)
        )
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set_text(label)  # matplotlib would drop one that starts with an underscore


def logarithmic(axes: Axes, which: str) -> None:
    """A log scale for what has been drawn, with plain labels, which need no mathematical text."""
    getattr(axes, f"set_{which}scale")("log")
    axis = getattr(axes, f"{which}axis")
    low, high = axis.get_view_interval()
    if high < 100 * low:  # powers of ten alone would be too few to read the scale by
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("")


def _format_of(path: PathLike) -> str:
    kind = as_path(path).suffix.lower().lstrip(".")
    if kind not in ("png", "pdf", "svg", "jpg", "jpeg", "eps"):
        raise StorageError(
            f"Cannot tell the picture format of {path}. End it in .png, .pdf or .svg."
        )
    return kind


def check_picture(path: PathLike) -> None:
    _format_of(path)
    check_writable(path)


def save_figure(figure: Figure, path: PathLike) -> None:
    with replacing(path) as stream:
        figure.savefig(stream, format=_format_of(path), dpi=160)
    pyplot.close(figure)
