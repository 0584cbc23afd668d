"""Follow a run: its timings and history, the progress bar, and the user's callback."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm.auto import tqdm

from pypsa_timedec.core import Scaling, Step

Callback = Callable[[pd.Series], object]
COLUMNS = ["iteration", *Step._fields, "seconds"]


class Monitor:
    def __init__(
        self, progress: bool | None, callback: Callback | None, log_file: str | Path | None = None
    ) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(
                f"`callback` must be a function of one row of the history, not {callback!r}."
            )
        if progress is None:
            progress = "ipykernel" in sys.modules or (
                sys.stderr is not None and sys.stderr.isatty()
            )
        self._shown, self._callback = progress, callback
        self._log_file = None if log_file is None else Path(log_file)
        if self._log_file is not None:
            self._log_file.write_text("")
        self._bar: tqdm | None = None
        self._started = self._last = time.perf_counter()
        self._rows: list[dict[str, object]] = []
        self._iteration = 0
        self._stage: str | None = None
        self._unfinished: str | None = None
        self.timings: dict[str, float] = {}
        #: The size of one scaled unit of power, and of cost.
        self._power = self._money = 1.0

    @property
    def history(self) -> pd.DataFrame:
        return pd.DataFrame(self._rows, columns=COLUMNS)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Attribute the time to `name`, except for what passes record under their own stages."""
        outer = self._stage
        if outer is not None:
            self._spend(self._unfinished or outer)
        self._stage = name
        self.log(f"{time.perf_counter() - self._started:8.1f} s  {name}")
        if self._bar is not None:
            self._bar.set_description_str(name)
        elif self._shown:
            self._bar = tqdm(
                desc=name,
                leave=False,
                bar_format="{desc} {bar} {n}/{total} [{elapsed}]{postfix}",
                total=1,
            )
        try:
            yield
        finally:
            self._spend(self._unfinished or name)
            self._stage = outer
            if self._bar is not None and outer is None:
                self._bar.close()
                self._bar = None

    def log(self, line: str) -> None:
        """Each line is written at once, for whoever watches the file."""
        if self._log_file is not None:
            with self._log_file.open("a", encoding="utf-8") as file:
                print(line, file=file)

    def measure_in(self, scaling: Scaling) -> None:
        self._power, self._money = scaling.power, scaling.money

    def begin(self, stage: str) -> None:
        """Note that a pass begins. Its time counts to its stage even if a limit cuts it short."""
        self._unfinished = _timed_as(stage)

    def progress(self, done: int, total: int) -> None:
        if self._bar is not None:
            self._bar.total = total
            self._bar.update(done - self._bar.n)

    def record(self, step: Step) -> bool:
        self._iteration += _timed_as(step.stage) == "iterate"
        self._spend(_timed_as(step.stage))
        step = step._replace(
            mismatch=step.mismatch * self._power,
            cost=step.cost * self._money,
            lower_bound=step.lower_bound * self._money,
        )
        row = {
            "iteration": self._iteration,
            **step._asdict(),
            "seconds": self._last - self._started,
        }
        self._rows.append(row)
        self.log(step_line(row))
        if self._bar is not None:
            passes = sum(row["stage"] == step.stage for row in self._rows)
            self._bar.set_description_str(f"{step.stage}, iteration {passes}", refresh=False)
            self._bar.set_postfix_str(f"mismatch {step.mismatch:.2g}, gap {step.gap:.1e}")
        if self._callback is None:
            return False
        answer = self._callback(pd.Series(row))
        return pd.api.types.is_bool(answer) and bool(answer)

    def _spend(self, name: str) -> None:
        now = time.perf_counter()
        self.timings[name] = self.timings.get(name, 0.0) + now - self._last
        self._last, self._unfinished = now, None


def step_line(row: Mapping[str, Any] | pd.Series) -> str:
    figures = "cost {cost:.9e}  bound {lower_bound:.9e}  gap {gap:.1e}  mismatch {mismatch:.1e}"
    return ("{seconds:8.1f} s  {stage:<9} " + figures).format_map(row)


def _timed_as(stage: str) -> str:
    return "iterate" if stage in ("app", "a-app") else stage
