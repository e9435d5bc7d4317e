"""What clusters' totals need before they are analysed as units."""

from dataclasses import replace

import numpy as np

from .._base.sorted_rows import SortedRows


def adjust_to_mean_size(rows: SortedRows) -> SortedRows:
    """The totals less a multiple of the size's deviation from its stratum's mean.

    That changes no estimate wherever the slope on the size is determined. Where it is not, as all
    clusters of a cell but at most one have the same size, a slope of zero would make the effect
    depend on the outcome's zero. It is now the mean outcome of those clusters, which the odd one
    has no part in, so that leaving that one out stays exactly unbiased.
    """
    counts, size = rows.counts.ravel(), rows.x[0, rows.order]
    cell = rows.cell
    middle = size[np.lexsort([size, cell])][counts.cumsum() - counts + counts // 2]
    usual = size == middle[cell]
    level = np.bincount(cell, rows.y * usual) / np.bincount(cell, size * usual)
    stratum = cell // rows.counts.shape[1]
    mean = np.bincount(stratum, size) / rows.counts.sum(1)
    return replace(rows, y=rows.y - level[cell] * (size - mean[stratum]))
