"""Which devices a run uses. A GPU that is counted need not work, through an old driver or an old card."""

from collections.abc import Iterable, Iterator

import torch

from torchgiva.errors import InputError, warn


def _problem(device: torch.device) -> str | None:
    try:
        torch.ones(2, device=device).add(1).cpu()  # a card that this build has no code for can still allocate
    except Exception as error:  # drivers raise all kinds
        return " ".join(str(error).split())[:200]
    return None


def _gpus(first: int) -> Iterator[torch.device]:
    count = torch.cuda.device_count()
    return (torch.device("cuda", (first + step) % count) for step in range(count))


def _working(gpus: Iterable[torch.device], name: str, most: int | None) -> list[torch.device]:
    working, problems = list[torch.device](), dict[str, str]()
    for gpu in gpus:
        if problem := _problem(gpu):
            problems[str(gpu)] = problem
        else:
            working.append(gpu)
        if len(working) == most:
            break
    if problems:
        cause = f"{', '.join(problems)} cannot be used ({next(iter(problems.values()))})"
        remedy = "update the driver, or install a build of PyTorch that suits it"
        if name == "cuda" and not working:
            raise InputError(f"{cause}: {remedy}, or pass --device cpu")
        warn("device", f"{cause}, so the work goes to {', '.join(map(str, working)) or 'the CPU'}: {remedy}")
    return working


def resolve_devices(name: str, rank: int | None = None) -> list[torch.device]:
    """`auto` and `cuda` mean every local GPU that works, and `auto` falls back to the CPU. Commas list several.

    A `rank` takes only one of those GPUs: its own, or the next that works.
    """
    if name in ("auto", "cuda") and (working := _working(_gpus(rank or 0), name, None if rank is None else 1)):
        return working
    unavailable = f"the device {name!r} is not available here: use auto, cpu, or a GPU such as cuda:0"
    try:
        devices = [torch.device(part.strip()) for part in ("cpu" if name == "auto" else name).split(",")]
    except RuntimeError as error:
        raise InputError(unavailable) from error
    if any(map(_problem, devices)):
        raise InputError(unavailable)
    return devices
