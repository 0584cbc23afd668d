"""The script that a local worker runs."""

from __future__ import annotations

import importlib.util
import json
import os
import pickle
import signal
import sys
from pathlib import Path


def main(path: list[str], with_pypsa: bool) -> None:
    # Ctrl-C is the parent's to handle. If the parent dies, the request stream ends.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    sys.path[:] = path
    requests, replies = os.fdopen(0, "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)

    if not with_pypsa:
        _register_bare_package()
    importlib.import_module("pypsa_timedec.decomposition.subproblem")
    from pypsa_timedec.workers.messages import GREETING, answer

    try:
        replies.write(GREETING)
        replies.flush()
        while requests.peek(1):
            pickle.dump(answer(pickle.load(requests)), replies)
            replies.flush()
    except BrokenPipeError:
        os._exit(1)


def _register_bare_package() -> None:
    """Skip the package's `__init__`, which would spend seconds importing PyPSA."""
    package = Path(__file__).resolve().parents[1] / "__init__.py"
    spec = importlib.util.spec_from_file_location("pypsa_timedec", package)
    assert spec is not None
    sys.modules["pypsa_timedec"] = importlib.util.module_from_spec(spec)


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
