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
from typing import Any

import psutil

from pypsa_timedec.core.problem.shared import keep_all
from pypsa_timedec.core.stopping import stop_request
from pypsa_timedec.core.workers.messages import GREETING, Request, answer, decode, encode_once

ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"], "1"
)
#: Ctrl-C is the parent's to handle. If the parent dies, the request stream ends. Without PyPSA,
#: the package's `__init__` is skipped, since its imports take seconds.
START = """
import importlib.util, json, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
sys.path[:], with_pypsa, stop_file = json.loads(sys.argv[1])
if not with_pypsa:
    spec = importlib.util.find_spec("pypsa_timedec")
    sys.modules[spec.name] = importlib.util.module_from_spec(spec)
from pypsa_timedec.core.workers.local import listen
listen(stop_file)
"""


class LocalWorker:
    """Only one that starts `with_pypsa` can be sent networks."""

    def __init__(self, with_pypsa: bool = False) -> None:
        arguments = json.dumps([[str(path) for path in sys.path], with_pypsa, stop_request.file])
        self._greeted = False
        self._sent: set[str] = set()
        with stop_request.shielding_children():
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", START, arguments],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | ONE_THREAD,
            )

    def call(self, request: Request) -> Any:
        requests, replies = self._process.stdin, self._process.stdout
        assert requests is not None and replies is not None
        payload = encode_once(request, self._sent)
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


def listen(stop_file: str) -> None:
    """The worker's side: answer requests until there are no more."""
    requests, replies = os.fdopen(0, "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    keep_all()
    stop_request.follow(stop_file)
    try:
        replies.write(GREETING)
        replies.flush()
        while requests.peek(1):
            pickle.dump(answer(pickle.load(requests)), replies)
            replies.flush()
    except BrokenPipeError:
        os._exit(1)
