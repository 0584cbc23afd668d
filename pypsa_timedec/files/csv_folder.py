"""Refuse a CSV folder that PyPSA would misread, such as one saved by a spreadsheet program."""

from __future__ import annotations

import re
from functools import cache
from pathlib import Path

import pandas as pd
import pypsa

REMEDY = "Save it in UTF-8, with commas between the columns and a point in decimals."


def network_files(folder: Path) -> list[Path]:
    """Return the CSV files that PyPSA reads as a part of the network."""
    names = rf"(network|snapshots|investment_periods|({'|'.join(_numbers())})(-.+)?)\.csv"
    return sorted(p for p in folder.iterdir() if re.fullmatch(names, p.name) and p.is_file())


def check_folder(folder: Path) -> None:
    tables = {path.stem: _read(path) for path in network_files(folder) if path.stem[-3:] != "-pw"}
    for name, table in tables.items():
        list_name, _, attribute = name.partition("-")
        numbers = _numbers().get(list_name, set())
        fault = _fault_in_text(table, {str(c) for c in table} if attribute in numbers else numbers)
        if attribute and "snapshots" in tables:
            fault = fault or _fault_in_series(table, tables["snapshots"], tables.get(list_name))
        if fault:
            raise ValueError(f"{folder / name}.csv {fault}")


def _read(path: Path) -> pd.DataFrame:
    try:
        return pd.read_csv(path, index_col=0, dtype=str)
    except ValueError as error:  # Undecodable, empty, or with uneven rows.
        raise ValueError(f"{path} is not a table that PyPSA reads ({error}). {REMEDY}") from None


def _fault_in_text(table: pd.DataFrame, numbers: set[str]) -> str:
    header = [str(name) for name in (table.index.name or "", *table.columns)]
    if len(header) <= 2 and re.search(r"[;\t|]", "".join(header)):
        return f"has semicolons, tabs or bars between its columns. {REMEDY}"
    if table.index.isna().any():
        return "has a row without a name or number. Delete the empty rows."
    if padded := [name for name in header if name != name.strip() and name.strip() in numbers]:
        return f"has spaces around the column name {padded[0]!r}. Remove them."
    for name in table.columns[table.columns.isin(numbers)]:
        text = table[name].dropna()
        if len(wrong := text[pd.to_numeric(text, errors="coerce").isna()]):
            return f"has {wrong.iloc[0]!r} for a number in the column {name!r}. {REMEDY}"
    return ""


def _fault_in_series(
    table: pd.DataFrame, snapshots: pd.DataFrame, assets: pd.DataFrame | None
) -> str:
    if len(table) != len(snapshots):
        return (
            f"has {len(table)} rows, but there are {len(snapshots)} snapshots. Give it one header "
            "row, and one row for each snapshot."
        )
    if assets is None or table.columns.empty:
        return ""
    if table.index.name in assets.index and table.index.name not in ("name", "snapshot"):
        return f"begins with the column {table.index.name!r}. The snapshots must come first."
    if not table.columns.isin(assets.index).any():
        return (
            f"names none of the components in its header, which begins with {table.columns[0]!r}. "
            "The first row must hold their names, and the first column the snapshots."
        )
    return ""


@cache
def _numbers() -> dict[str, set[str]]:
    """Return the attributes that are numbers, by the name of each component's table."""
    return {
        c.list_name: set(c.defaults.index[c.defaults["typ"].isin([float, int])])
        for c in pypsa.Network().components.values()
    }
