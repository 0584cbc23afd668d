"""The script that a local worker runs."""

from __future__ import annotations

import importlib.util
import json
import os
import pickle
import signal
import sys
import traceback
from pathlib import Path


def main() -> None:
    # Ctrl-C is the parent's to handle. If the parent dies, the request stream ends.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    sys.path[:] = json.loads(sys.argv[1])
    requests, replies = os.fdopen(0, "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)

    # Registered without running `__init__`, which would spend seconds importing PyPSA.
    package = Path(__file__).resolve().parents[1] / "__init__.py"
    spec = importlib.util.spec_from_file_location("pypsa_timedec", package)
    assert spec is not None
    sys.modules["pypsa_timedec"] = importlib.util.module_from_spec(spec)
    importlib.import_module("pypsa_timedec.decomposition.subproblem")
    from pypsa_timedec.workers.resident import serve

    while requests.peek(1):
        try:
            reply = False, serve(pickle.load(requests))
        except Exception as error:
            error.add_note(f"In a worker process:\n{traceback.format_exc()}")
            reply = True, error
        try:
            pickle.dump(reply, replies, pickle.HIGHEST_PROTOCOL)
            replies.flush()
        except BrokenPipeError:
            os._exit(1)


if __name__ == "__main__":
    main()
