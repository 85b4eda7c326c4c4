"""Running as one of torchrun's ranks."""

import os
import time
from contextlib import suppress

import torch

from torchgiva.dataset.running.devices import resolve_devices
from torchgiva.errors import InputError

_POLL_SECONDS = 0.2


def own_shard(shard: tuple[int, int] | None, device: str, engine: str) -> tuple[int, int, str]:
    """The shard and the working devices of this process. Under torchrun they follow its rank."""
    if shard is None and engine == "local" and {"RANK", "WORLD_SIZE"} <= os.environ.keys():
        shard = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
        device = ",".join(map(str, resolve_devices(device, int(os.environ.get("LOCAL_RANK", 0)))))
    elif engine == "local":
        device = ",".join(map(str, resolve_devices(device)))
    number, count = shard or (0, 1)
    if not 0 <= number < count:
        raise InputError(f"the shard is {number}/{count}: give I/N with I from 0 to N − 1")
    return number, count, device


def wait_for_other_ranks() -> None:
    """torchrun kills every rank as soon as one exits with an error, so none may exit before all have finished."""
    if "TORCHELASTIC_RUN_ID" not in os.environ:
        return
    key = f"torchgiva/finished/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}"
    with suppress(torch.distributed.DistError):  # the store is gone only once the others are
        store, _, n_ranks = next(torch.distributed.rendezvous("env://"))
        store.add(key, 1)
        while store.add(key, 0) < n_ranks:
            time.sleep(_POLL_SECONDS)
