"""The training loop that the recipes share: progress, checkpoints, resuming and torchrun."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from pathlib import Path
from statistics import fmean
from typing import Any

import click
import numpy as np
import torch
from torch import distributed, nn
from tqdm import tqdm

from support.script_config import config_option, set_option
from torchgiva.io.atomic import atomic_path

CHECKPOINT_FORMAT = 2  # in the first, the recipes trained through revision 1 and no settings named it
PRECISIONS = {"float32": torch.float32, "bfloat16": torch.bfloat16, "float16": torch.float16}
_FREE_SETTINGS = ("steps", "save_every", "precision")  # which may change when a run is resumed
RANK = int(os.environ.get("RANK", 0))

DrawBatch = Callable[[np.random.Generator], list[Any]]  # tensors, or anything else with `to(device)`


def recipe_command(main: Callable[..., None]) -> click.Command:
    folder = click.Path(exists=True, path_type=Path)
    output = click.option(
        "-o", "--output", type=click.Path(path_type=Path), required=True, help="Resumes if it has a checkpoint."
    )
    return click.command()(click.argument("speech", type=folder)(output(config_option(set_option(main)))))


@contextmanager
def training_device() -> Iterator[torch.device]:
    """This process's device, inside torchrun's process group if there is one."""
    has_gpu = torch.cuda.is_available()
    device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0))) if has_gpu else torch.device("cpu")
    if has_gpu:
        torch.cuda.set_device(device)
    if "RANK" in os.environ:
        distributed.init_process_group("nccl" if has_gpu else "gloo")
    try:
        yield device
    finally:
        if distributed.is_initialized():
            distributed.destroy_process_group()


@contextmanager
def without_denormals() -> Iterator[None]:
    """Saturated gates make denormal gradients, which halve a CPU's speed."""
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)


def stored_checkpoint(output: Path) -> dict[str, Any] | None:
    if not (path := output / "checkpoint.pt").exists():
        return None
    saved = torch.load(path, map_location="cpu", weights_only=True, mmap=True)
    if saved["format"] > CHECKPOINT_FORMAT:
        raise click.ClickException(f"{path} has format {saved['format']}: upgrade torchgiva")
    return saved


def stored_settings(output: Path) -> dict[str, Any] | None:
    """What the run in this folder began with."""
    return (saved := stored_checkpoint(output)) and saved["settings"]


def _resume(output: Path, settings: dict[str, Any], **parts: Any) -> list[float]:
    if (saved := stored_checkpoint(output)) is None:
        return []
    before = {name: value for name, value in saved["settings"].items() if name not in _FREE_SETTINGS}
    if changed := [name for name, value in before.items() if settings[name] != value]:
        raise click.ClickException(f"{output} was trained with another {', '.join(changed)}: use another folder")
    for name, part in parts.items():
        if saved.get(name):
            part.load_state_dict(deepcopy(saved[name]))  # so that nothing stays mapped to the file
    if RANK == 0:
        print(f"resuming after step {len(saved['losses'])}")
    return saved["losses"]


def train(
    model: nn.Module,
    draw_batch: DrawBatch,
    settings: dict[str, Any],
    output: Path,
    device: torch.device,
    make_optimizer: Callable[..., torch.optim.Optimizer] = torch.optim.Adam,
) -> list[float]:
    """Minimise `model(*batch)`, and return the loss of every step. A batch depends only on its step and rank.

    A group of the optimiser may name its own `peak` learning rate.
    """
    optimizer, n_steps = make_optimizer(model.to(device).parameters()), settings["steps"]
    if (dtype := PRECISIONS.get(settings.get("precision", "float32"))) is None:
        raise click.ClickException(f"precision is {settings['precision']!r}: choose from {', '.join(PRECISIONS)}")
    scaler = torch.amp.GradScaler(device.type, enabled=dtype == torch.float16)
    parts: dict[str, Any] = {"model": model, "optimizer": optimizer, "scaler": scaler}
    losses, wrapped = _resume(output, settings, **parts), model
    if distributed.is_initialized():
        wrapped = nn.parallel.DistributedDataParallel(model, find_unused_parameters=True)
    steps = tqdm(range(len(losses), n_steps), initial=len(losses), total=n_steps, disable=True if RANK else None)
    for step in steps:
        for group in optimizer.param_groups:
            group["lr"] = group.get("peak", settings["learning_rate"]) * min(1, 2 * (1 - step / n_steps))
        batch = draw_batch(np.random.default_rng([settings["seed"], RANK, step]))
        with torch.autocast(device.type, dtype, enabled=dtype != torch.float32):
            loss = wrapped(*(part.to(device) for part in batch))
        optimizer.zero_grad()
        scaler.scale(loss).backward()
        scaler.unscale_(optimizer)
        nn.utils.clip_grad_norm_(model.parameters(), 5.0, error_if_nonfinite=not scaler.is_enabled())
        scaler.step(optimizer)
        scaler.update()
        losses.append(loss.item())
        if RANK == 0 and (len(losses) % settings["save_every"] == 0 or len(losses) == n_steps):
            state = {name: part.state_dict() for name, part in parts.items()}
            with atomic_path(output / "checkpoint.pt") as partial, partial.open("wb") as file:
                torch.save(state | {"format": CHECKPOINT_FORMAT, "settings": settings, "losses": losses}, file)
            tqdm.write(f"step {len(losses)}/{n_steps}: loss {fmean(losses[-settings['save_every'] :]):.3f}")
    return losses
