"""The training loop that the recipes share: progress, checkpoints, resuming and torchrun."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import fmean
from typing import Any

import click
import numpy as np
import torch
from torch import Tensor, distributed, nn
from tqdm import tqdm

from support.script_config import config_option, set_option
from torchgiva.io.atomic import atomic_path

CHECKPOINT_FORMAT = 1
REVISION = 1  # of the separator that the recipes train through: a checkpoint has to go on as it began
RANK = int(os.environ.get("RANK", 0))

DrawBatch = Callable[[np.random.Generator], list[Tensor]]


def recipe_command(main: Callable[..., None]) -> click.Command:
    folder = click.Path(exists=True, file_okay=False, path_type=Path)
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


def _resume(path: Path, model: nn.Module, optimizer: torch.optim.Optimizer, settings: dict[str, Any]) -> list[float]:
    saved = torch.load(path, map_location="cpu", weights_only=True)
    if saved["format"] != CHECKPOINT_FORMAT:
        raise click.ClickException(f"{path} has format {saved['format']}: upgrade torchgiva")
    if changed := [name for name, value in saved["settings"].items() if name != "steps" and settings[name] != value]:
        raise click.ClickException(f"{path} was trained with another {', '.join(changed)}: use another folder")
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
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
    """Minimise `model(*batch)`, and return the loss of every step. A batch depends only on its step and rank."""
    optimizer = make_optimizer(model.to(device).parameters())
    path, n_steps = output / "checkpoint.pt", settings["steps"]
    losses = _resume(path, model, optimizer, settings) if path.exists() else []
    wrapped = nn.parallel.DistributedDataParallel(model) if distributed.is_initialized() else model
    steps = tqdm(range(len(losses), n_steps), initial=len(losses), total=n_steps, disable=True if RANK else None)
    for step in steps:
        optimizer.param_groups[0]["lr"] = settings["learning_rate"] * min(1, 2 * (1 - step / n_steps))
        loss = wrapped(
            *(tensor.to(device) for tensor in draw_batch(np.random.default_rng([settings["seed"], RANK, step])))
        )
        optimizer.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 5.0, error_if_nonfinite=True)
        optimizer.step()
        losses.append(loss.item())
        if RANK == 0 and (len(losses) % settings["save_every"] == 0 or len(losses) == n_steps):
            state = {"model": model.state_dict(), "optimizer": optimizer.state_dict(), "losses": losses}
            with atomic_path(path) as partial, partial.open("wb") as file:
                torch.save(state | {"format": CHECKPOINT_FORMAT, "settings": settings}, file)
            tqdm.write(f"step {len(losses)}/{n_steps}: loss {fmean(losses[-settings['save_every'] :]):.3f}")
    return losses
