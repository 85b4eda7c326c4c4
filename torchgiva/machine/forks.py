"""Copies of this process, for work that holds Python's lock. A copy starts with all that was imported and compiled."""

import gc
import multiprocessing
import os
import pickle
import signal
import socket
import sys
from collections.abc import Callable
from contextlib import suppress
from threading import Thread
from typing import IO, Any, cast

import torch
from torch import Tensor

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


class _Pickler(pickle.Pickler):
    """Samples go straight from memory to the pipe. PyTorch's way needs /dev/shm, which is small in a container."""

    def reducer_override(self, value: Any) -> Any:
        return (torch.from_numpy, (value.contiguous().numpy(),)) if type(value) is Tensor else NotImplemented


def _send(pipe: IO[bytes], value: Any) -> None:
    _Pickler(pipe, 5).dump(value)
    pipe.flush()


def _opened(end: socket.socket) -> IO[bytes]:
    with end:
        end.setblocking(True)  # whatever the program's default timeout is
        return cast(IO[bytes], end.makefile("rwb"))


def _serve(function: Callable[..., Any], pipe: IO[bytes]) -> None:
    gc.freeze()  # the parent's garbage may hold a GPU's memory, which a copy must not touch
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the parent too, which ends its copies
    Thread(target=_end_with_parent, daemon=True).start()
    keep_to_one_thread()

    def answer(arguments: tuple[Any, ...]) -> tuple[Any, BaseException | None]:
        try:
            return function(*arguments), None
        except BaseException as error:
            return None, error

    while True:
        _send(pipe, answer(pickle.load(pipe)))


class Fork:
    """Calls `function` in a copy, on one thread. Make it while other threads rest, or it inherits their locks."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._pipe, theirs = map(_opened, socket.socketpair())
        self._process = multiprocessing.get_context("fork").Process(target=_serve, args=(function, theirs), daemon=True)
        with theirs:
            self._process.start()
        self.has_died = False

    def __call__(self, *arguments: Any) -> Any:
        """From one thread at a time."""
        try:
            _send(self._pipe, arguments)
            result, error = pickle.load(self._pipe)
        except (EOFError, OSError, MemoryError, pickle.UnpicklingError):
            self.has_died = True  # or it will when it is closed: the rest of a message cannot be skipped
            raise ForkDied from None
        if error is not None:
            raise error
        return result

    def close(self) -> None:
        self._process.kill()
        self._process.join()
        with suppress(OSError):  # about what it never received
            self._pipe.close()
