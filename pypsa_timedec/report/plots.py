"""The report's pictures."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Where an exact zero is drawn on a logarithmic axis.
FLOOR = 1e-12
#: More seams than this would hide the dispatch, so they are marked at the top only.
FULL_SEAMS = 40


def convergence(history: pd.DataFrame, ax: Axes | None) -> Axes:
    ax, passes = _axes(ax), np.arange(len(history))
    marker = "o" if len(history) <= 40 else None
    for column, label in [("mismatch", "mismatch (MW)"), ("gap", "relative gap")]:
        ax.semilogy(
            passes, np.maximum(history[column].to_numpy(float), FLOOR), marker=marker, label=label
        )
    for k, stage in enumerate(history["stage"].unique()):
        within = passes[history["stage"] == stage]
        ax.axvspan(
            within[0] - 0.5, within[-1] + 0.5, color="0.5", alpha=0.12 * (k % 2), linewidth=0
        )
        ax.text(
            within.mean(), 1.01, stage, ha="center", va="bottom", transform=ax.get_xaxis_transform()
        )
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.set(xlabel="pass", xlim=(-0.5, max(len(history), 1) - 0.5))
    ax.legend(frameon=False)
    return ax


def dispatch(generation: pd.DataFrame, subhorizons: pd.DataFrame, ax: Axes | None) -> Axes:
    import matplotlib.dates

    if generation.empty:
        raise ValueError("There is no generation to plot: the run wrote none.")
    ax, index = _axes(ax), generation.index
    timed = isinstance(index, pd.DatetimeIndex)
    x = index.to_numpy() if timed else np.arange(len(index))
    shown = generation.loc[:, generation.abs().max() > 1e-6 * generation.abs().max().max()]
    # The steadiest carriers go to the bottom.
    shown = shown[(shown.std(ddof=0) / shown.abs().mean()).sort_values().index]
    colors = [f"C{k}" for k in range(shown.shape[1])]
    ax.stackplot(
        x,
        shown.clip(lower=0).T,
        labels=[c or "no carrier" for c in shown],
        colors=colors,
        step="post",
        linewidth=0,
    )
    ax.stackplot(x, shown.clip(upper=0).T, colors=colors, step="post", linewidth=0)
    seams = x[subhorizons["snapshots"].cumsum().to_numpy()[:-1]]
    if len(seams):
        foot = 0.0 if len(seams) <= FULL_SEAMS else 0.97
        ax.vlines(
            seams,
            foot,
            1,
            transform=ax.get_xaxis_transform(),
            colors="0.15",
            linestyles="dashed",
            linewidth=0.8,
            label="seam",
        )
    if timed:
        ax.xaxis.set_major_formatter(
            matplotlib.dates.ConciseDateFormatter(ax.xaxis.get_major_locator())
        )
    ax.set(ylabel="generation (MW)", xlabel="" if timed else "snapshot")
    ax.margins(x=0)
    ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5), reverse=True)
    return ax


def contingencies(binding: pd.DataFrame, ax: Axes | None, top: int) -> Axes:
    ax = _axes(ax)
    ax.set(xlabel="shadow prices, summed over snapshots (cost per MW)", ylabel="outage")
    if binding.empty:
        ax.text(0.5, 0.5, "No outage binds.", ha="center", transform=ax.transAxes)
        return ax
    by_outage = binding.groupby(binding["outage_component"] + " " + binding["outage"])
    totals = by_outage["mu"].sum().abs().nlargest(top).iloc[::-1]
    bars = ax.barh(totals.index, totals)
    counts = by_outage["snapshot"].nunique()[totals.index]
    ax.bar_label(
        bars,
        [f"{count} snapshot{'s' * (count != 1)}" for count in counts],
        padding=3,
        fontsize="small",
    )
    ax.margins(x=0.18)
    return ax


def _axes(ax: Axes | None) -> Axes:
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(8, 4), layout="constrained")[1] if ax is None else ax
