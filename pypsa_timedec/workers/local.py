"""A worker process on this machine.

`multiprocessing` would either fork a threaded process or re-run the user's script, so
this starts a fresh interpreter and exchanges pickles over its standard streams.
"""

from __future__ import annotations

import contextlib
import json
import os
import pickle
import subprocess
import sys
from pathlib import Path
from typing import Any

import psutil

from pypsa_timedec.workers.messages import GREETING, decode, encode
from pypsa_timedec.workers.resident import Request

ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


class LocalWorker:
    """Only a worker `with_pypsa` may be sent networks; one without starts much faster."""

    def __init__(self, with_pypsa: bool = False) -> None:
        entry = Path(__file__).with_name("process.py")
        arguments = {"path": [str(path) for path in sys.path], "with_pypsa": with_pypsa}
        self._greeted = False
        self._process = subprocess.Popen(
            [sys.executable, "-P", str(entry), json.dumps(arguments)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | ONE_THREAD,
        )

    def call(self, request: Request) -> Any:
        requests, replies = self._process.stdin, self._process.stdout
        assert requests is not None and replies is not None
        payload = encode(request)
        try:
            self._greeted = self._greeted or any(line.endswith(GREETING) for line in replies)
            pickle.dump(payload, requests)
            requests.flush()
            del payload
            reply = pickle.load(replies)
        except (OSError, EOFError, pickle.UnpicklingError):
            self._process.kill()
            raise RuntimeError(
                f"A worker process ended with exit code {self._process.wait()}. If the system "
                "killed it for lack of memory, use fewer `workers` or a shorter `horizon`."
            ) from None
        return decode(reply)

    def close(self, run: str) -> None:
        # A solve that `compare` runs in a worker has workers of its own.
        with contextlib.suppress(psutil.Error):
            for child in (
                psutil.Process(self._process.pid).children(recursive=True)
                if self._process.poll() is None
                else []
            ):
                child.kill()
        self._process.kill()
        self._process.wait()
        for stream in (self._process.stdin, self._process.stdout):
            with contextlib.suppress(OSError):
                assert stream is not None
                stream.close()
