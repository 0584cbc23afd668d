"""Write the command's result without destroying earlier work, or losing the solve."""

from __future__ import annotations

import os
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path

from pypsa_timedec.files.csv_folder import network_files

#: By ending, PyPSA's name for the format, and the library that writes it.
FORMATS = {
    ".nc": ("netcdf", "netCDF4"),
    ".h5": ("hdf5", "tables"),
    ".xlsx": ("excel", "openpyxl"),
    "": ("csv_folder", "pandas"),
}
Writer = Callable[[Path], object]


class Output:
    """Whatever can be known is checked at once, since the solve may take hours."""

    def __init__(self, given: Path) -> None:
        # A symbolic link stays, and its target is replaced.
        self._given, self._path = given, Path(os.path.realpath(given))
        is_folder = self._path.is_dir()
        self.suffix = "" if is_folder and given.suffix not in FORMATS else given.suffix
        if self.suffix not in FORMATS:
            raise ValueError(f"{given} must end in .nc, .h5 or .xlsx, or name a folder.")
        self.format, library = FORMATS[self.suffix]
        if find_spec(library) is None:
            raise ValueError(f"Writing {given} needs `pip install {library}`. Or name a .nc file.")
        if self.suffix and is_folder:
            raise ValueError(f"{given} is a folder. Name a file.")
        is_ours = is_folder and ((given / "network.csv").exists() or not any(given.iterdir()))
        if not self.suffix and self._path.exists() and not is_ours:
            raise ValueError(f"{given} exists, and is not a network folder. Name another.")
        self._home = self._path if is_folder else self._path.parent
        try:
            with _scratch_in(self._home):
                pass
        except OSError as error:
            raise ValueError(f"Cannot write into {self._home}: {error.strerror}.") from None

    def write(
        self,
        write: Writer,
        as_netcdf: Writer,
        uninterrupted: Callable[[], AbstractContextManager[None]],
    ) -> None:
        """Write, or else keep the result elsewhere, and raise an error that says where."""
        try:
            with _scratch_in(self._home) as scratch:
                write(new := scratch / f"new{self.suffix}")
                with uninterrupted():  # Never leave a mixture of two networks.
                    self._move_into_place(new)
        except Exception as error:  # Each format has errors of its own.
            kept = self._keep_elsewhere(as_netcdf)
            where = f"The result is in {kept}." if kept else "No other place could take it either."
            raise OSError(f"Cannot write {self._given}: {error}. {where}") from None

    def _move_into_place(self, new: Path) -> None:
        """In a folder, remove only what PyPSA would otherwise read as a part of the new network."""
        if not self._path.is_dir():
            new.replace(self._path)
            return
        written = list(new.iterdir())
        outdated = {p.name for p in network_files(self._path)} - {p.name for p in written}
        for path in written:
            path.replace(self._path / path.name)
        for name in outdated:
            (self._path / name).unlink()

    def _keep_elsewhere(self, as_netcdf: Writer) -> Path | None:
        name = f"{self._path.stem}-{uuid.uuid4().hex[:8]}.nc"
        for folder in (self._path.parent, Path.cwd(), Path(tempfile.gettempdir())):
            with suppress(Exception), _scratch_in(folder) as scratch:
                as_netcdf(scratch / name)
                return (scratch / name).replace(folder / name)
        return None


@contextmanager
def _scratch_in(folder: Path) -> Iterator[Path]:
    """On Windows, `tempfile` would make private files, and never give up in a read-only folder."""
    scratch = folder / f".timedec-{uuid.uuid4().hex}"
    scratch.mkdir()
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
