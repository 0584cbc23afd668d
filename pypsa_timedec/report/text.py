"""A report as one line of text: "timedec/1:", and then JSON that is compressed and in base 64."""

from __future__ import annotations

import base64
import datetime
import json
import logging
import zlib
from typing import Any

import numpy as np
import pandas as pd

from pypsa_timedec.report.report import Report

logger = logging.getLogger(__name__)

FORMAT = 1


def to_text(report: Report) -> str:
    state = {name: _plain(value) for name, value in vars(report).items() if name != "is_stale"}
    return (
        f"timedec/{FORMAT}:{base64.b64encode(zlib.compress(json.dumps(state).encode())).decode()}"
    )


def from_text(text: str) -> Report | None:
    version, _, content = text.partition(":")
    if version != f"timedec/{FORMAT}":
        logger.warning("The saved report has the format %.20r. Upgrade `pypsa_timedec`.", version)
        return None
    try:
        state = json.loads(zlib.decompress(base64.b64decode(content)), object_hook=_rich)
    except (ValueError, zlib.error):
        logger.warning("The saved report is damaged, perhaps cut short by a spreadsheet.")
        return None
    report = Report.__new__(Report)
    report.__setstate__(state)
    return report


def _plain(value: Any) -> Any:
    """A type that JSON does not have becomes an object with one key, which names the type."""
    match value:
        case pd.DataFrame():
            columns = [_column(column) for _, column in value.items()]
            return {"table": [_plain(value.index), _plain(value.columns), columns]}
        case pd.Series():
            return {"series": [_plain(value.index), _column(value), _plain(value.name)]}
        case pd.Index():
            levels = [_column(value.get_level_values(k)) for k in range(value.nlevels)]
            return {"index": [levels, list(value.names), value.name]}
        case datetime.date() | np.datetime64():
            return {"time": pd.Timestamp(value).isoformat()}
        case tuple():
            return {"tuple": list(map(_plain, value))}
        case dict():
            return {"dict": [[_plain(key), _plain(item)] for key, item in value.items()]}
        case list():
            return list(map(_plain, value))
        case np.generic():
            return value.item()
    return value if isinstance(value, str | float | int | None) else str(value)


def _column(values: pd.Series | pd.Index) -> Any:
    """Names and times repeat, so each is written once."""
    if values.dtype.kind in "fiub":
        return {"numbers": [np.asarray(values).dtype.name, values.tolist()]}
    codes, distinct = pd.factorize(values)
    return {"labels": [codes.tolist(), _plain(list(distinct))]}


def _rich(entry: dict[str, Any]) -> Any:
    match list(entry.items()):
        case [("table", [index, names, columns])]:
            return pd.DataFrame(dict(enumerate(columns)), index).set_axis(names, axis=1)
        case [("series", [index, values, name])]:
            return pd.Series(values, index, name=name)
        case [("index", [[level], _, name])]:
            return pd.Index(level, name=name, tupleize_cols=False)
        case [("index", [levels, names, name])]:
            index = pd.MultiIndex.from_arrays(levels, names=names)
            index.name = name
            return index
        case [("numbers", [kind, values])]:
            return np.array(values, dtype=kind)
        case [("labels", [codes, distinct])]:
            return pd.Series([*distinct, None]).to_numpy()[np.array(codes, dtype=int)]
        case [("time", text)]:
            return pd.Timestamp(text)
        case [("tuple", items)]:
            return tuple(items)
        case [("dict", pairs)]:
            return dict(pairs)
    return entry
