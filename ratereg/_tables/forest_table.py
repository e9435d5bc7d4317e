"""The forest plot of medical journals: a table, with the intervals drawn among its columns."""

import itertools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._fitting.measure import Scale
from .._render.document import Document, Entry, lines_of, with_thousands
from .._report.figure_text import POINTS_PER_INCH, as_text, require_matplotlib, text_width
from .._report.plots import Series, draw_intervals, get_axes, set_effect_axis
from .estimate_plots import axis_label, by_unit, divide, series_of
from .options import TableOptions
from .outcomes.arm_values import describe_summaries
from .outcomes.by_name import one_estimate_per_line
from .outcomes.statistics import ESTIMATE
from .record import Effect, TitledRecords
from .statistics import alternatives

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Lengths are in points, so that the columns keep their widths whatever the size of the figure.
_FONT_SIZE = 8
_LINE_HEIGHT = 14
_GAP = 12
_INDENT = 9
_PLOT_WIDTH = 140
# Room for the header above a panel and for the axis below it.
_PANEL_MARGIN = 70
_WHOLE_SAMPLE_MARKER = "D"


class _TextColumn(NamedTuple):
    """A column's heading, and its text in each line."""

    heading: str
    texts: list[str]

    @property
    def width(self) -> float:
        """The room that the column needs."""
        widths = [text_width(line, _FONT_SIZE, bold=True) for line in self.heading.split("\n")]
        return max(*widths, *(text_width(text, _FONT_SIZE) for text in self.texts))


class _Panel(NamedTuple):
    """The text and the intervals of the fits that share an axis."""

    labels: _TextColumn
    is_heading: list[bool]
    is_indented: list[bool]
    left: list[_TextColumn]
    right: list[_TextColumn]
    intervals: Series
    is_whole_sample: list[bool]
    axis_label: str
    scale: Scale

    @property
    def label_width(self) -> float:
        """The room that the labels need, with their indents and in their own weight."""
        widths = [text_width(self.labels.heading, _FONT_SIZE, bold=True)]
        for label, is_heading, is_indented in zip(
            self.labels.texts, self.is_heading, self.is_indented, strict=True
        ):
            indent = _INDENT if is_indented else 0
            widths.append(indent + text_width(label, _FONT_SIZE, bold=is_heading))
        return max(widths)


class _Widths(NamedTuple):
    """The widths that all panels share, so that their columns line up.

    ``left`` and ``right`` run outwards from the axes.
    """

    labels: float
    left: list[float]
    right: list[float]

    @classmethod
    def of(cls, panels: Sequence[_Panel]) -> "_Widths":
        """The widths that hold every panel's text."""

        def widest(columns_by_panel: list[list[_TextColumn]]) -> list[float]:
            by_position = itertools.zip_longest(*columns_by_panel)
            return [max(c.width for c in columns if c is not None) for columns in by_position]

        return cls(
            labels=max(panel.label_width for panel in panels),
            left=widest([panel.left[::-1] for panel in panels]),
            right=widest([panel.right for panel in panels]),
        )

    @property
    def before_axes(self) -> float:
        """The distance from the start of the labels to the axes."""
        return self.labels + _GAP + sum(width + _GAP for width in self.left)

    @property
    def after_axes(self) -> float:
        """The distance from the axes to the end of the last column."""
        return sum(width + _GAP for width in self.right)


def _centres(widths: Sequence[float]) -> Iterator[float]:
    """The distance from the axes to the centre of each column."""
    start = 0.0
    for width in widths:
        yield start + _GAP + width / 2
        start += _GAP + width


def _text_columns(document: Document) -> list[_TextColumn]:
    (grid,) = with_thousands(document).grids

    def heading(entries: Sequence[Entry]) -> str:
        return "\n".join(str(line) for entry in entries for line in lines_of(entry) if str(line))

    return [
        _TextColumn(
            heading([row[j] for row in grid.header]),
            [str(row.entries[j]) if j < len(row.entries) else "" for row in grid.rows],
        )
        for j in range(len(grid.align))
    ]


def _on_two_lines(column: _TextColumn) -> _TextColumn:
    """Break a heading before its last word, if the heading is much wider than the entries."""
    start, _, last_word = column.heading.rpartition(" ")
    is_wide = len(column.heading) > 2 * max(map(len, column.texts))
    if start and is_wide and "\n" not in column.heading:
        return column._replace(heading=f"{start}\n{last_word}")
    return column


def _arm_columns(columns: list[_TextColumn], fits: TitledRecords) -> list[_TextColumn]:
    """Say under the arms' names what their entries are, which a table would do in a note."""
    records = [record for _, record in fits if not record.omitted]
    summary = alternatives(describe_summaries(records, with_size=True) or [""])
    arms = [column._replace(heading=f"{column.heading}\n{summary}") for column in columns[:2]]
    return [*arms, *columns[2:]]


def _panel(fits: TitledRecords, options: TableOptions) -> _Panel:
    sheet = one_estimate_per_line(fits, options)
    labels, *columns = _text_columns(sheet.document(with_notes=False))
    position = [column.key for column in sheet.columns].index(ESTIMATE)
    effects: list[Effect | None] = []
    for line in sheet.lines:
        # Only the cell of an estimate has facts, and it has them even if the fit failed.
        if line.source is None or sheet.columns[position].facts_of(line.source) is None:
            effects.append(None)
            continue
        (effect,) = line.source.by_block.values()
        effects.append(effect)
    has_subgroups = any(title.group for title, _ in fits)
    _, record = fits[0]
    label = axis_label(fits, labels.texts, options)
    if options.formats.shows_points(record):
        label += ", percentage points"
    return _Panel(
        labels=labels,
        is_heading=[line.source is None for line in sheet.lines],
        is_indented=[line.indent for line in sheet.lines],
        left=_arm_columns(columns[:position], fits) if has_subgroups else columns[:position],
        right=[_on_two_lines(column) for column in columns[position:]],
        intervals=series_of("", effects, options.formats),
        is_whole_sample=[has_subgroups and e is not None and not e.title.group for e in effects],
        axis_label=label,
        scale=record.measure.scale,
    )


def _write_heading(ax: "Axes", heading: str, edge: int, offset: float, **font: Any) -> None:
    lines = "\n".join(map(as_text, heading.split("\n")))
    ax.annotate(
        lines, (edge, 1), (offset, 4), xycoords="axes fraction", textcoords="offset points",
        va="bottom", fontsize=_FONT_SIZE, fontweight="bold", annotation_clip=False, **font,
    )  # fmt: skip


def _write_column(ax: "Axes", column: _TextColumn, edge: int, centre: float) -> None:
    """Write a column around a centre, measured from the axes' left (0) or right (1) edge."""
    _write_heading(ax, column.heading, edge, centre, ha="center")
    for row, text in enumerate(column.texts):
        if text:
            ax.annotate(
                as_text(text), (edge, row), (centre, 0), xycoords=ax.get_yaxis_transform(),
                textcoords="offset points", ha="center", va="center_baseline", fontsize=_FONT_SIZE,
                annotation_clip=False,
            )  # fmt: skip


def _write_labels(ax: "Axes", panel: _Panel, left_width: float) -> None:
    """Write the lines' labels as the ticks of the y axis, flush left."""
    from matplotlib.transforms import ScaledTranslation

    texts = panel.labels.texts
    ax.set_yticks(
        range(len(texts)), [as_text(text) for text in texts], ha="left", fontsize=_FONT_SIZE
    )
    ax.set_ylim(len(texts) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ticks = ax.yaxis.get_major_ticks()
    for tick, is_heading, is_indented in zip(
        ticks, panel.is_heading, panel.is_indented, strict=True
    ):
        indent = _INDENT if is_indented else 0
        shift = ScaledTranslation(
            (indent - left_width) / POINTS_PER_INCH, 0, ax.figure.dpi_scale_trans
        )
        tick.label1.set_transform(ax.get_yaxis_transform() + shift)
        tick.label1.set_fontweight("bold" if is_heading else "normal")
    _write_heading(ax, panel.labels.heading, 0, -left_width, ha="left")


def _rule_under_header(ax: "Axes", left_width: float, right_width: float) -> None:
    """Draw a line across the whole table, in two parts that each reach one of its ends."""
    from matplotlib.text import OffsetFrom

    line = {"arrowstyle": "-", "linewidth": 0.8, "shrinkA": 0, "shrinkB": 0}
    for edge, offset in ((0, -left_width), (1, right_width)):
        ax.annotate(
            "",
            xy=(0.5, 1),
            xycoords="axes fraction",
            xytext=(offset, 0),
            textcoords=OffsetFrom(ax.bbox, (edge, 1)),
            arrowprops=line,
            annotation_clip=False,
        )


def _draw_panel(ax: "Axes", panel: _Panel, widths: _Widths) -> None:
    ax.spines[["top", "right", "left"]].set_visible(False)
    rows = np.arange(len(panel.labels.texts))
    points = draw_intervals(ax, rows, panel.intervals, color="black", marker="s", markersize=4.5)
    whole = np.flatnonzero(panel.is_whole_sample)
    if len(whole) > 0:
        points.set_markevery(np.setdiff1d(rows, whole).tolist())
        ax.plot(
            panel.intervals.values[whole],
            whole,
            _WHOLE_SAMPLE_MARKER,
            color="black",
            markersize=5.5,
        )
    set_effect_axis(ax, panel.axis_label, panel.scale, ticks=4)
    ax.xaxis.label.set_fontsize(_FONT_SIZE)
    ax.tick_params(axis="x", labelsize=_FONT_SIZE)
    _write_labels(ax, panel, widths.before_axes)
    for column, centre in zip(reversed(panel.left), _centres(widths.left), strict=False):
        _write_column(ax, column, 0, -centre)
    for column, centre in zip(panel.right, _centres(widths.right), strict=False):
        _write_column(ax, column, 1, centre)
    _rule_under_header(ax, widths.before_axes, widths.after_axes)


def forest_table(fits: TitledRecords, options: TableOptions, ax: "Axes | None") -> "Axes":
    """Draw a panel for each unit of measurement, and return the first."""
    require_matplotlib()
    panels = [_panel(group, options) for group in by_unit(fits)]
    widths = _Widths.of(panels)
    heights = [len(panel.labels.texts) + 0.2 for panel in panels]
    height = _LINE_HEIGHT * sum(heights) + _PANEL_MARGIN * len(panels)
    width = widths.before_axes + _PLOT_WIDTH + widths.after_axes
    ax = get_axes(ax, height / POINTS_PER_INCH, width / POINTS_PER_INCH)
    for axes, panel in zip(divide(ax, heights), panels, strict=True):
        _draw_panel(axes, panel, widths)
    return ax
