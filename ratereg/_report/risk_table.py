"""The numbers at risk under a time axis. This module imports matplotlib, so import it on use.

Each row is a secondary axis, whose tick labels are the counts. So the counts follow any later
change of the ticks or the limits, and matplotlib's layout engines leave room for them.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import Formatter, Locator
from matplotlib.transforms import Affine2D, ScaledTranslation

from .figure_text import POINTS_PER_INCH, as_text, text_width, wrapped

# These lengths are multiples of the font size.
_LINE_HEIGHT = 1.35
_KEY_LENGTH = 2.6
_GAP = 0.6
# Labels that would need more points than this, or a larger share of the width, stand above their
# rows and not beside them.
_MAX_MARGIN = 150
_MAX_MARGIN_SHARE = 0.45


class RiskRow(NamedTuple):
    """An arm's label, the style of its line, and its number at risk as a function of time."""

    label: str
    style: dict[str, Any]
    number_at_risk: Callable[[float], int]


class _SameTicks(Locator):
    """The major ticks of other axes."""

    def __init__(self, parent: Axes) -> None:
        self.parent = parent

    def __call__(self) -> Any:
        return self.parent.xaxis.get_majorticklocs()


class _Counts(Formatter):
    """Labels each tick with the number at risk."""

    def __init__(self, row: RiskRow) -> None:
        self.row = row

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{self.row.number_at_risk(x):,}"


class RiskTable:
    """The table and the note below it, laid out in points from the axes' lower left corner.

    Attributes
    ----------
    margin, height : float
        How far the table reaches to the left of the axes, and below them.
    count_width : float
        The width of the widest count.
    """

    def __init__(
        self,
        heading: str,
        rows: Sequence[RiskRow],
        note: str,
        width: float,
        size: float,
        top: float,
    ) -> None:
        """Fit the table into ``width`` with its margin, in font ``size``, from ``top`` down."""
        self.rows = rows
        self.size = size
        self.count_width = max(text_width(f"{row.number_at_risk(0):,}", size) for row in rows)
        key_width = (_KEY_LENGTH + _GAP) * size
        label_width = max(text_width(row.label, size) for row in rows)
        self.margin = key_width + label_width + 3 * _GAP * size + self.count_width / 2
        labels_beside = self.margin <= min(_MAX_MARGIN, _MAX_MARGIN_SHARE * width)
        if not labels_beside:
            self.margin = key_width + self.count_width / 2

        line_height = _LINE_HEIGHT * size
        self.heading = heading
        self.heading_depth = top + size
        depth = self.heading_depth + line_height
        # For each row, the baselines of its label's lines and that of its counts.
        self.label_lines: list[list[tuple[str, float]]] = []
        self.count_depths: list[float] = []
        for row in rows:
            lines = wrapped(row.label, width - key_width, size)
            self.label_lines.append([(t, depth + k * line_height) for k, t in enumerate(lines)])
            if not labels_beside:
                depth += len(lines) * line_height
            self.count_depths.append(depth)
            depth += line_height
        self.note_size = 0.9 * size
        self.note_lines = wrapped(note, width, self.note_size)
        self.note_depth = depth - size / 3
        self.height = self.note_depth + len(self.note_lines) * _LINE_HEIGHT * self.note_size

    def draw(self, ax: Axes) -> None:
        """Draw the table under the axes."""
        corner = ScaledTranslation(0, 0, cast(Affine2D, ax.transAxes))
        points = Affine2D().scale(1 / POINTS_PER_INCH) + ax.figure.dpi_scale_trans + corner
        left = -self.margin
        key_end = left + _KEY_LENGTH * self.size
        text: dict[str, Any] = {"transform": points, "fontsize": self.size}
        ax.text(left, -self.heading_depth, as_text(self.heading), fontweight="bold", **text)
        for row, lines, depth in zip(self.rows, self.label_lines, self.count_depths, strict=True):
            middle = self.size / 3 - lines[0][1]
            key = Line2D([left, key_end], [middle, middle], transform=points, **row.style)
            key.set_clip_on(False)
            ax.add_artist(key)
            for line, line_depth in lines:
                ax.text(key_end + _GAP * self.size, -line_depth, as_text(line), **text)
            self._draw_counts(ax, row, depth)
        note = "\n".join(as_text(line) for line in self.note_lines)
        ax.text(left, -self.note_depth, note, transform=points, fontsize=self.note_size, va="top")

    def _draw_counts(self, ax: Axes, row: RiskRow, depth: float) -> None:
        # The default functions are lambdas, with which a figure cannot be pickled.
        counts = ax.secondary_xaxis("bottom", functions=(np.asarray, np.asarray))
        counts.spines["bottom"].set_visible(False)
        counts.xaxis.set_major_locator(_SameTicks(ax))
        counts.xaxis.set_major_formatter(_Counts(row))
        counts.tick_params(which="both", length=0, pad=depth, labelsize=self.size)
        # Ticks that are made later copy the alignment of the first.
        for label in counts.get_xticklabels():
            label.set_verticalalignment("baseline")
