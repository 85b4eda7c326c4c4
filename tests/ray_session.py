"""Run a manifest on a local Ray, and kill one of its workers on the way. Start it in a new network namespace."""

import fcntl
import os
import signal
import socket
import struct
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

SET_INTERFACE_FLAGS, UP_AND_RUNNING = 0x8914, 0x41


def own_workers():
    """Only processes in this namespace, so that nobody else's Ray is touched."""
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            is_ours = os.readlink(process / "ns/net") == os.readlink("/proc/self/ns/net")
            if is_ours and (process / "cmdline").read_bytes().startswith(b"ray::RayWorker"):
                yield int(process.name)


def kill_a_worker(output, killed):
    while not any(output.glob("*.wav")):
        time.sleep(0.01)
    os.kill(next(own_workers()), signal.SIGKILL)
    if not (output / "separated.jsonl").exists():
        killed.set()


if __name__ == "__main__":
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "Ray must see nothing but loopback"
    with socket.socket() as handle:
        fcntl.ioctl(handle, SET_INTERFACE_FLAGS, struct.pack("16sH14x", b"lo", UP_AND_RUNNING))

    import ray
    from helpers import PAIR, SMALL

    from torchgiva.dataset import separate_dataset

    ray.init(
        address="local",
        num_cpus=3,
        include_dashboard=False,
        object_store_memory=100 << 20,
        _node_ip_address="127.0.0.1",
    )
    other_job = ray.remote(num_cpus=1)(threading.Event).remote()  # it keeps one CPU busy for good
    ray.get(other_job.is_set.remote())
    try:
        separate_dataset(sys.argv[1], sys.argv[2], mics=PAIR, settings=SMALL, engine="ray", device="cuda")
    except ValueError as error:
        print(error)
    manifest, output, killed = Path(sys.argv[1]), Path(sys.argv[2]), threading.Event()
    threading.Thread(target=kill_a_worker, args=(output, killed), daemon=True).start()
    summary = separate_dataset(manifest, output, mics=PAIR, settings=SMALL, engine="ray", memory_mb=8)
    print(f"killed a worker: {killed.is_set()}, done: {summary.done}, failed: {summary.failed}")
