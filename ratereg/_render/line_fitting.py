"""Fit grids to the width of a line: wrap, tighten, reduce the type, and only then split."""

from collections.abc import Sequence
from typing import NamedTuple

from .blocks import (
    Block,
    Setting,
    least_label_width,
    measure_columns,
    set_block,
    set_labelled_text,
)
from .document import Grid
from .splitting import groups_fit, one_list, split_columns

# The space between columns where there is room.
USUAL_GAP = 1.2
# From the loosest to the tightest. In these, a number and its interval stay on one line.
SETTINGS = (
    Setting(size=10, gap=USUAL_GAP, heading_width=10, label_width=30, label_lines=1),
    Setting(size=10, gap=1.0, heading_width=7, label_width=14, label_lines=2),
    Setting(size=9, gap=0.9, heading_width=7, label_width=12, label_lines=2),
    Setting(size=8, gap=0.8, heading_width=6, label_width=10, label_lines=2),
    Setting(size=8, gap=0.7, heading_width=4.5, label_width=9, label_lines=2),
    Setting(size=8, gap=0.7, heading_width=0, label_width=7, label_lines=3),
)
# These break first the wide entries, such as estimates with intervals, and then all.
BREAKING_SETTINGS = (SETTINGS[-1]._replace(pair_width=7.5), SETTINGS[-1]._replace(pair_width=0))


class Fitted(NamedTuple):
    """Blocks in one setting."""

    blocks: list[Block]
    setting: Setting

    def width(self, gap: float) -> float:
        """The width of the widest block, with this gap between its columns."""
        return max(block.width(gap) for block in self.blocks)


def _least_width(grid: Grid, setting: Setting, room: float) -> float:
    if grid.is_labelled_text:
        return 0.0
    widths = measure_columns(grid, setting, room).widths
    return least_label_width(grid, setting, room) + sum(widths) + setting.gap * (len(widths) - 1)


def loosest_setting(
    grids: Sequence[Grid], points: float, settings: Sequence[Setting]
) -> Setting | None:
    """The first setting, if any, in which every grid fits a line of so many points."""
    for setting in settings:
        room = setting.ems(points)
        if all(_least_width(grid, setting, room) <= room for grid in grids):
            return setting
    return None


def _widths_and_room(grid: Grid, setting: Setting, points: float) -> tuple[list[float], float]:
    """The columns' widths with their gaps, and the room that the labels leave for them."""
    room = setting.ems(points)
    widths = [width + setting.gap for width in measure_columns(grid, setting, room).widths]
    return widths, room - least_label_width(grid, setting, room)


def _split(grid: Grid, setting: Setting, points: float) -> list[Grid]:
    pieces = split_columns(grid, *_widths_and_room(grid, setting, points))
    if len(pieces) == 1:
        return pieces
    # A spanning heading may widen a piece that has only some of its columns.
    return [smaller for piece in pieces for smaller in _split(piece, setting, points)]


def _pieces(grid: Grid, points: float, settings: Sequence[Setting]) -> list[Grid]:
    """The grid itself if it fits in any setting, and otherwise blocks of its columns."""
    if loosest_setting([grid], points, settings[::-1]):
        return [grid]
    if grid.is_two_lists:
        return [one_list(grid)]
    # Once a table must be split, short entries are broken only to keep a group of columns, such as
    # the arms, side by side, or if the blocks still do not fit.
    tightest = [setting for setting in settings if setting.pair_width > 0][-1]
    for setting in (tightest, settings[-1]):
        if groups_fit(grid, *_widths_and_room(grid, setting, points)):
            return _split(grid, setting, points)
    pieces = _split(grid, tightest, points)
    if loosest_setting(pieces, points, [tightest]):
        return pieces
    return _split(grid, settings[-1], points)


def _block(grid: Grid, setting: Setting, room: float) -> Block:
    if grid.is_labelled_text:
        return set_labelled_text(grid, room)
    columns = measure_columns(grid, setting, room)
    # The labels take what the other columns leave, short of crowding them.
    spare = room - sum(columns.widths) - max(setting.gap, 1.0) * (len(grid.align) - 1)
    return set_block(grid, columns, max(spare, least_label_width(grid, setting, room)))


def fit_to_line(grids: Sequence[Grid], points: float, settings: Sequence[Setting]) -> Fitted:
    """Set grids for a line of so many points. If no setting is tight enough, use the last."""
    setting = loosest_setting(grids, points, settings)
    if setting is None:
        grids = [piece for grid in grids for piece in _pieces(grid, points, settings)]
        setting = loosest_setting(grids, points, settings) or settings[-1]
    room = setting.ems(points)
    return Fitted([_block(grid, setting, room) for grid in grids], setting)
