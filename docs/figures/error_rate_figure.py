"""Draw the validation page's figure from the tables of error_rates.rst."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot, ticker

FOLDER = Path(__file__).resolve().parent
# A setting's name, its coverage, any RMSE ratio, and its shares warned and silently wrong.
ROW = re.compile(r".*? {2,}(\d\.\d{3}) +(?:\d+\.\d{2} +)?(\d\.\d{3}) +(\d\.\d{3})")
NOMINAL = 0.05
# Two Monte Carlo errors of a rate of 5% in 1,000 draws.
NOISE = 2 * np.sqrt(NOMINAL * (1 - NOMINAL) / 1000)
STYLES = {
    False: {"label": "Warns in under half of the draws", "color": "#0072B2", "marker": "o"},
    True: {"label": "Warns in half or more", "color": "#D55E00", "marker": "x"},
}


def read_settings():
    lines = (FOLDER.parent / "error_rates.rst").read_text(encoding="utf-8").splitlines()
    rows = []
    group = None
    for previous, line in zip(["", *lines], lines, strict=False):
        if set(line) == {"-"}:
            group = previous
        elif match := ROW.fullmatch(line):
            coverage, warned, silent = map(float, match.groups())
            rows.append({"group": group, "errs": 1 - coverage, "warned": warned, "silent": silent})
    return pd.DataFrame(rows)


def main():
    settings = read_settings()
    row, groups = settings.group.factorize()
    by_group = settings.groupby("group")
    # The settings of a group are spread over its row, so that equal rates do not hide each other.
    heights = row + 0.7 * ((by_group.cumcount() + 0.5) / by_group.errs.transform("size") - 0.5)
    figure, panels = pyplot.subplots(1, 2, figsize=(9.5, 6.4), sharey=True, layout="constrained")
    titles = {"errs": "Draws that err", "silent": "Draws that err with no warning"}
    for ax, (column, title) in zip(panels, titles.items(), strict=True):
        for k in range(0, len(groups), 2):
            ax.axhspan(k - 0.5, k + 0.5, color="0.96", linewidth=0)
        ax.axvspan(NOMINAL - NOISE, NOMINAL + NOISE, color="0.8", alpha=0.6, linewidth=0)
        ax.axvline(NOMINAL, color="0.3", linewidth=0.8, label="5%, with two Monte Carlo errors")
        for warns, style in STYLES.items():
            own = (settings.warned >= 0.5) == warns
            ax.plot(settings[column][own], heights[own], linestyle="none", markersize=4, **style)
        # The scale is linear up to 10%, and logarithmic beyond.
        ax.set_xscale("symlog", linthresh=0.1, linscale=1.2)
        ax.set(xlim=(-0.005, 0.9), title=title)
        ax.set_xticks([0, 0.05, 0.1, 0.2, 0.4, 0.8])
        ax.xaxis.set_major_formatter(ticker.PercentFormatter(1, decimals=0))
        ax.xaxis.set_minor_locator(ticker.NullLocator())
        ax.set_xlabel("Logarithmic above 10%")
        ax.tick_params(axis="y", length=0)
        ax.spines[["top", "right", "left"]].set_visible(False)
    panels[0].set_yticks(range(len(groups)), groups)
    panels[0].set_ylim(len(groups) - 0.5, -0.5)
    legend = panels[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(FOLDER / "error_rates.png", dpi=110)
    print(f"{len(settings)} settings in {len(groups)} groups")


if __name__ == "__main__":
    main()
