"""Marks unfinished work with its process, so that a later run can tell abandoned work from live work."""

import hashlib
import os
import socket

import psutil


def _host() -> str:
    return hashlib.sha256(socket.gethostname().encode()).hexdigest()[:8]


def _age_at_start(process: psutil.Process) -> int:
    """Seconds from boot to the start of a process, which tells it from a later one with the same id."""
    return round(process.create_time() - psutil.boot_time())


def this_process() -> str:
    return f"{_host()}-{os.getpid()}-{_age_at_start(psutil.Process())}"


def has_ended(owner: str) -> bool:
    """False for a process on another machine, since that cannot be known from here."""
    try:
        host, pid, started = owner.split("-")
        if host != _host():
            return False
        process = psutil.Process(int(pid))
        return process.status() == psutil.STATUS_ZOMBIE or abs(_age_at_start(process) - int(started)) > 2
    except psutil.NoSuchProcess:
        return True
    except (psutil.AccessDenied, ValueError):
        return False
