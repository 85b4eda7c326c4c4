"""Copies of this process, for work that holds Python's lock. A copy starts with all that was imported and compiled."""

import multiprocessing
import os
import signal
import sys
from collections.abc import Callable
from multiprocessing.connection import Connection
from threading import Thread
from typing import Any

from torchgiva.machine.threads import keep_to_one_thread


class ForkDied(RuntimeError):
    """In the middle of a call, or before it."""


def can_fork() -> bool:
    """Windows cannot, macOS's libraries crash in a copy, and Python forbids it in a pool's worker."""
    return sys.platform == "linux" and not multiprocessing.current_process().daemon


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _serve(function: Callable[[Any], Any], pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the parent too, which ends its copies
    Thread(target=_end_with_parent, daemon=True).start()
    keep_to_one_thread()
    while True:
        argument = pipe.recv()
        try:
            pipe.send((function(argument), None))
        except BaseException as error:
            pipe.send((None, error))


class Fork:
    """Calls `function` in a copy, on one thread. Make it while other threads rest, or it inherits their locks."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        context = multiprocessing.get_context("fork")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(function, theirs), daemon=True)
        self._process.start()
        theirs.close()
        self.has_died = False

    def __call__(self, argument: Any) -> Any:
        """From one thread at a time."""
        try:
            self._pipe.send(argument)
            result, error = self._pipe.recv()
        except (EOFError, OSError):
            self.has_died = True
            raise ForkDied from None
        if error is not None:
            raise error
        return result

    def close(self) -> None:
        self._process.kill()
        self._process.join()
