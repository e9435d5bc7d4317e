"""Blocks of columns. A line can hold several estimates of its outcome, one in each block."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

from ..._render.document import Entry, Span
from ..._report.labels import joined
from ..record import Effect
from ..sheet import Column
from .statistics import About, Statistic


class Block(NamedTuple):
    """The columns of one kind of estimate.

    ``words`` make the heading that spans them. ``measure`` tells apart blocks with the same words.
    """

    words: tuple[Entry, ...]
    measure: Hashable = None


def _everything(about: About, effect: Effect) -> bool:
    return True


class Effects(NamedTuple):
    """The source of a line: its effect in each block, and which statistics of those it shows."""

    by_block: Mapping[Block, Effect]
    shows: Callable[[About, Effect], bool] = _everything

    def effect_for(self, statistic: Statistic, block: Block | None) -> Effect | None:
        """The effect to show in a block's column or, without a block, in a shared column."""
        if block is None:
            effect = next(iter(self.by_block.values()), None)
        else:
            effect = self.by_block.get(cast(Block, statistic.read_from or block))
        if effect is None or not self.shows(statistic.about, effect):
            return None
        return effect


def is_shared(statistic: Statistic, sources: Sequence[Effects]) -> bool:
    """Whether a statistic would repeat the same entries in every block, so that one column does."""
    if not statistic.describes_data:
        return False
    for source in sources:
        entries = {statistic.column.entry(effect) for effect in source.by_block.values()}
        if len(entries) > 1:
            return False
    return True


def _place(statistic: Statistic, block: Block | None) -> Column[Effects]:
    """A statistic's column in a block or, without a block, for all blocks."""
    above: tuple[Entry, ...] = ()
    if block is not None and block.words:
        above = (Span(joined(block.words, ": "), block.words),)
    return statistic.column.reading(
        lambda source: source.effect_for(statistic, block), above=above, group=block
    )


def block_columns(
    statistics_of: Callable[[Block | None], Sequence[Statistic]], sources: Sequence[Effects]
) -> list[Column[Effects]]:
    """The arms' shared columns, then those of each block, then the shared sample sizes.

    ``statistics_of`` gives a block's statistics or, for None, those of all blocks together. A
    column that would be empty is left out.
    """
    shared = [statistic for statistic in statistics_of(None) if is_shared(statistic, sources)]
    shared_keys = {statistic.column.key for statistic in shared}
    blocks = list(dict.fromkeys(block for source in sources for block in source.by_block))
    columns = [_place(s, None) for s in shared if s.about is not About.SAMPLE]
    for block in blocks:
        own = [s for s in statistics_of(block) if s.column.key not in shared_keys]
        columns += [_place(statistic, block) for statistic in own]
    # If the table must be split, the sample sizes are repeated, or else stay with the last block.
    for statistic in shared:
        if statistic.about is About.SAMPLE:
            columns.append(replace(_place(statistic, None), group=blocks[-1], is_repeated=True))
    return [
        column for column in columns if any(column.value(source) is not None for source in sources)
    ]
