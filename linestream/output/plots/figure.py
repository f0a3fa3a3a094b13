"""Makes and saves figures."""

import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from linestream.processing.errors import RequestError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUFFIXES = (".png", ".svg", ".pdf", ".jpg")


def check_destination(path: Path) -> None:
    """Raise RequestError now, rather than after the work, if no picture can be written there."""
    if find_spec("matplotlib") is None:
        raise RequestError("--plot needs matplotlib, which is linestream's extra `plot`: pip install matplotlib")
    if path.suffix.lower() not in SUFFIXES:
        raise RequestError(f"{path}: a picture's name must end in one of {', '.join(SUFFIXES)}")
    if not path.parent.is_dir():
        raise RequestError(f"{path}: there is no folder {path.parent}")


def new_figure(width: float, height: float) -> "Figure":
    """Return a figure of this size in inches, which needs no display."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=120, layout="constrained")


def save(figure: "Figure", path: Path) -> None:
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # about letters that the font lacks
            figure.savefig(path)
    except OSError as error:
        raise RequestError(f"{path}: {error.strerror or error}") from None
