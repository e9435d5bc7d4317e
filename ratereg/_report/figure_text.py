"""Text in figures, which must stay text under any settings of matplotlib."""

import textwrap
from typing import Any

from .._render.document import one_line
from .._render.latex_text import escape

POINTS_PER_INCH = 72


def require_matplotlib() -> None:
    """Raise an error that says how to install matplotlib, if it is absent."""
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from None


def as_text(text: Any) -> str:
    """Escape a text for matplotlib's present settings, so that it is drawn as it is."""
    from matplotlib import rcParams

    line = one_line(text)
    if rcParams["text.usetex"]:
        return escape(line)
    if not rcParams["axes.unicode_minus"]:
        # Users turn this off because their font has no minus sign.
        line = line.replace("−", "-")
    if rcParams["text.parse_math"]:
        # matplotlib would parse the text between two dollar signs as mathematics.
        line = line.replace("$", r"\$")
    return line


def text_width(text: str, size: float, bold: bool = False) -> float:
    """The width of a line of text in matplotlib's present font, in points."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(size=size, weight="bold" if bold else "normal")
    width, _, _ = text_to_path.get_text_width_height_descent(one_line(text), font, ismath=False)
    return float(width)


def wrapped(text: str, width: float, size: float) -> list[str]:
    """Break text at its spaces into lines of at most ``width`` points; a longer word is cut."""
    line = one_line(text)
    full_width = text_width(line, size)
    if full_width <= width:
        return [line]
    characters = int(len(line) * width / full_width)
    while True:
        lines = textwrap.wrap(line, max(characters, 1)) or [""]
        if characters <= 1 or all(text_width(part, size) <= width for part in lines):
            return lines
        characters = int(0.95 * characters)
