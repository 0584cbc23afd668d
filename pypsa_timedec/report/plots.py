"""The report's pictures."""

from __future__ import annotations

import zlib
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_timedec.report.advice import counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

#: Where an exact zero is drawn on a logarithmic axis.
FLOOR = 1e-12
#: More seams than this would hide the dispatch, so they are marked at the top only.
FULL_SEAMS = 40
#: The names of more units than this would run into each other, so only some are shown.
NAMED_UNITS = 80
#: A longer legend would be taller than its figure.
LEGEND_ROWS = 18
#: For carriers without a colour. Each is used up before the next.
PALETTES = "tab10", "tab20b", "tab20c", "turbo"


def convergence(history: pd.DataFrame, ax: Axes | None) -> Axes:
    ax, passes = _axes(ax), np.arange(len(history))
    marker = "o" if len(history) <= 40 else None
    for column, label in [("mismatch", "mismatch (MW)"), ("gap", "relative gap")]:
        values = np.maximum(history[column].to_numpy(float), FLOOR)
        ax.semilogy(passes, values, marker=marker, label=label)
    for k, stage in enumerate(history["stage"].unique()):
        first, last = passes[history["stage"] == stage][[0, -1]]
        ax.axvspan(first - 0.5, last + 0.5, color="0.5", alpha=0.12 * (k % 2), linewidth=0)
        top = ax.get_xaxis_transform()
        ax.text((first + last) / 2, 1.01, stage, ha="center", va="bottom", transform=top)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.set(xlabel="pass", xlim=(-0.5, max(len(history), 1) - 0.5))
    ax.legend(frameon=False)
    return ax


def dispatch(
    supply: pd.DataFrame, storage: pd.DataFrame, load: pd.Series, colors: dict[str, str],
    subhorizons: pd.DataFrame, ax: Axes | None,
) -> Axes:  # fmt: skip
    if supply.empty:
        raise ValueError("There is no generation to plot: the run wrote none.")
    ax, x = _axes(ax, width=10), _edges(supply.index)
    noise = 1e-6 * supply.abs().max().max()
    shown = supply.loc[:, supply.abs().max() > noise]
    colors = _distinct({*supply, "storage"}, colors)
    if not (storage.abs() > noise).any(axis=None):
        storage = pd.DataFrame()
    # The steadiest carriers go to the bottom.
    shown = shown[(shown.std(ddof=0) / shown.abs().mean()).sort_values().index]
    if not storage.empty:
        shown = pd.concat([shown, storage["p"].rename("storage")], axis=1)
    # A step holds to the end of its snapshot, the last one too.
    steps = np.arange(len(x)).clip(max=len(shown) - 1)
    style: dict[str, Any] = {
        "colors": [colors[carrier] for carrier in shown],
        "step": "post",
        "linewidth": 0,
    }
    if shown.shape[1]:
        labels = [carrier or "no carrier" for carrier in shown]
        ax.stackplot(x, shown.clip(lower=0).iloc[steps].T, labels=labels, **style)
        ax.stackplot(x, shown.clip(upper=0).iloc[steps].T, **style)
    if load.any():
        width = 1.0 if len(x) < 1000 else 0.2
        ax.stairs(load.to_numpy(), x, baseline=None, color="black", linewidth=width, label="load")
    _mark_time(ax, x, subhorizons)
    ax.set(ylabel=f"{load.name or 'power'} (MW)")
    keys = ax.get_legend_handles_labels()[0][::-1]
    keys += [] if storage.empty else _draw_level(ax, x, storage["level"])
    ax.legend(
        handles=keys, frameon=False, loc="center left", fontsize="small",
        bbox_to_anchor=(1.0 if storage.empty else 1.14, 0.5), ncols=-(-len(keys) // LEGEND_ROWS),
    )  # fmt: skip
    return ax


def _distinct(carriers: set[str], own: dict[str, str]) -> dict[str, str]:
    """Give each carrier its own colour, or else a free one that its name picks in every run."""
    from matplotlib import colormaps
    from matplotlib.colors import is_color_like, to_hex

    colors: dict[str, str] = {}
    for carrier in sorted(carriers):
        if is_color_like(own.get(carrier)) and to_hex(own[carrier]) not in colors.values():
            colors[carrier] = to_hex(own[carrier])
    palettes = [colormaps[name](range(colormaps[name].N)) for name in PALETTES]
    for carrier in sorted(carriers - colors.keys()):
        first = zlib.crc32(str(carrier).encode())
        choices = [to_hex(c) for part in palettes for c in np.roll(part, -first, axis=0)]
        colors[carrier] = next((c for c in choices if c not in colors.values()), choices[0])
    return colors


def _draw_level(ax: Axes, x: np.ndarray, level: pd.Series) -> list[Line2D]:
    """Draw the stored energy on a second scale, with the same zero as the first."""
    twin, (bottom, top) = ax.twinx(), ax.get_ylim()
    # A level is that at the end of its snapshot.
    lines = twin.plot(
        x[1:], level, color="0.2", linewidth=1.5, linestyle="dotted", label="stored energy"
    )
    if top > 0 and level.min() > -1e-3 and level.max() > 0:
        twin.set_ylim(np.array([bottom / top, 1]) * 2 * level.max())
        twin.set_yticks([tick for tick in twin.get_yticks() if 0 <= tick <= twin.get_ylim()[1]])
    twin.set(ylabel="stored energy (MWh)", xmargin=0)
    return lines


def commitment(status: pd.DataFrame, subhorizons: pd.DataFrame, ax: Axes | None) -> Axes:
    from matplotlib.colors import LinearSegmentedColormap
    from matplotlib.patches import Patch

    if status.empty:
        raise ValueError("There is no commitment to plot: the run wrote no committable unit.")
    count, edges = status.shape[1], _edges(status.index)
    ax = _axes(ax, height=float(np.clip(1.2 + 0.14 * count, 2.5, 12)))
    # A modular unit's status counts its modules. The units that run most go to the bottom.
    share = status / status.max().clip(lower=1)
    share = share.iloc[:, np.argsort(-share.mean().to_numpy(), kind="stable")]
    colors = {"off": "0.93", "on": "C0"}
    shades = LinearSegmentedColormap.from_list("status", list(colors.values()))
    ax.pcolormesh(edges, np.arange(count + 1), share.T, cmap=shades, vmin=0, vmax=1)
    ax.hlines(np.arange(1, count), edges[0], edges[-1], "white", linewidth=min(30 / count, 2))
    named = np.arange(0, count, -(-count // NAMED_UNITS))
    ax.set_yticks(named + 0.5, share.columns[named], fontsize="small" if count < 30 else "x-small")
    _mark_time(ax, edges, subhorizons)
    keys = [Patch(color=color, label=label) for label, color in reversed(colors.items())]
    keys += ax.get_legend_handles_labels()[0]  # type: ignore[arg-type]
    ax.legend(handles=keys, frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def _edges(snapshots: pd.Index) -> np.ndarray:
    """Return where each snapshot begins, and where the last ends."""
    if not isinstance(snapshots, pd.DatetimeIndex):
        return np.arange(len(snapshots) + 1)
    x = snapshots.to_numpy()
    return np.append(x, x[-1] + (x[-1] - x[-2] if len(x) > 1 else np.timedelta64(1, "h")))


def _mark_time(ax: Axes, x: np.ndarray, subhorizons: pd.DataFrame) -> None:
    """Draw the seams, and label the time axis."""
    from matplotlib.dates import ConciseDateFormatter

    timed = x.dtype.kind != "i"
    seams = x[subhorizons["snapshots"].cumsum().to_numpy()[:-1]]
    if len(seams):
        foot = 0.0 if len(seams) <= FULL_SEAMS else 0.97
        style: dict[str, Any] = {"colors": "0.15", "linestyles": "dashed", "linewidth": 0.8}
        ax.vlines(seams, foot, 1, transform=ax.get_xaxis_transform(), label="seam", **style)
    if timed:
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.set(xlabel="" if timed else "snapshot")
    ax.margins(x=0)


def contingencies(binding: pd.DataFrame, ax: Axes | None, top: int) -> Axes:
    ax = _axes(ax)
    ax.set(xlabel="shadow prices, summed over snapshots (cost per MW)")
    return _ranking(ax, binding, "outage", "mu", top, "No outage binds.")


def overloads(table: pd.DataFrame, ax: Axes | None, top: int) -> Axes:
    ax = _axes(ax)
    ax.set(xlabel="post-outage overloads, summed over snapshots (MW)")
    return _ranking(ax, table, "branch", "amount", top, "No branch is overloaded.")


def _ranking(ax: Axes, table: pd.DataFrame, by: str, value: str, top: int, if_empty: str) -> Axes:
    """Draw a bar for each of the largest sums, with the number of snapshots that it is from."""
    ax.set(ylabel=by)
    if table.empty:
        ax.text(0.5, 0.5, if_empty, ha="center", transform=ax.transAxes)
        return ax
    groups = table.groupby(table[f"{by}_component"] + " " + table[by])
    totals = groups[value].sum().abs().nlargest(top).iloc[::-1]
    bars = ax.barh(totals.index, totals)
    counts = groups["snapshot"].nunique()[totals.index]
    ax.bar_label(
        bars, [counted(count, "snapshot") for count in counts], padding=3, fontsize="small"
    )
    ax.margins(x=0.18)
    return ax


def _axes(ax: Axes | None, height: float = 4, width: float = 8) -> Axes:
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(width, height), layout="constrained")[1] if ax is None else ax
