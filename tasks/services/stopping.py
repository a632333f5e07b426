"""Work that ends at once on Ctrl-C or SIGTERM.

Only the main thread hears a signal, and no thread hears anything inside a kernel. So the work runs in a
thread of its own, which the task can leave behind.
"""

import ctypes
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextvars import copy_context
from typing import TypeVar

from prefect.context import FlowRunContext, TaskRunContext

from .session import current_session

Value = TypeVar("Value")
_POLL_SECONDS = 0.1


class Interrupted(BaseException):
    """No `except Exception` may take it for a failed fit, and go on."""


def stoppable(work: Callable[[], Value]) -> Value:
    outcome: Future[Value] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    thread, stops = threading.Thread(target=copy_context().run, args=(run,), daemon=True), _stop_events()
    try:
        thread.start()
        while not wait([outcome], _POLL_SECONDS).done:
            if any(event.is_set() for event in stops):
                raise Interrupted("The run was stopped.")
    except BaseException:
        if thread.ident and not outcome.done():  # it ends at its next line of Python, and cancels its chunks
            ctypes.pythonapi.PyThreadState_SetAsyncExc(
                ctypes.c_ulong(thread.ident), ctypes.py_object(Interrupted)
            )
        raise
    return outcome.result()


def _stop_events() -> list[threading.Event]:
    """Our flows set the session's. In a user's flow, Prefect sets one for each submitted task as it ends."""
    flow, task = FlowRunContext.get(), TaskRunContext.get()
    submitted = getattr(flow and flow.task_runner, "_cancel_events", {})
    return [event for event in (current_session().stop, submitted.get(task and task.task_run.id)) if event]
