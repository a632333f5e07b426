"""Runs a command, and stops it with all its descendants once standard input closes.

The parent holds the other end of that pipe, so a server cannot outlive it, even after SIGKILL.
"""

import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress

import psutil

GRACE_SECONDS = 15


def main(command: list[str]) -> int:
    child = psutil.Popen(command, stdin=subprocess.DEVNULL)
    stop = threading.Event()

    def wait_for_parent() -> None:
        os.read(0, 1)
        stop.set()

    threading.Thread(target=wait_for_parent, daemon=True).start()
    signal.signal(signal.SIGTERM, lambda *_: stop.set())
    while not stop.wait(0.1):
        if child.poll() is not None:
            return int(child.returncode)
    family = [child, *child.children(recursive=True)]
    # The command hears first and alone, so that it can stop its own children in good order.
    with suppress(psutil.NoSuchProcess, psutil.TimeoutExpired):
        child.terminate()
        child.wait(GRACE_SECONDS)
    for process in family:
        with suppress(psutil.NoSuchProcess):
            process.kill()
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
