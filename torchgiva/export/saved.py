"""A separator to and from its model file. It is imported on use, so that the core loads without the file readers."""

from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar

from torch import nn

from torchgiva.errors import InputError
from torchgiva.io.model_file import read_model, write_model
from torchgiva.models.description import describe, rebuild
from torchgiva.settings import of_first_release

Separator = TypeVar("Separator", bound=nn.Module)


def save_separator(path: Path, separator: Any) -> None:
    settings = asdict(separator.settings) | {"sample_rate": separator.sample_rate}
    state = {name: tensor.cpu() for name, tensor in separator.state_dict().items() if name != "positions"}
    write_model(path, {"settings": settings, "source_model": describe(separator.source_model), "state": state})


def load_separator(path: Path, build: Callable[..., Separator], overrides: dict[str, Any]) -> Separator:
    """`build` takes the constructor's keywords."""
    content = read_model(path)
    state, settings = content["state"], content["settings"]
    saved = {"source_model": rebuild(content["source_model"]), "prior_strength": state["prior_strength"]}
    separator = build(**((settings if "revision" in settings else of_first_release(settings)) | saved | overrides))
    shipped = {name: value for name, value in separator.state_dict().items() if name.startswith("postfilter.")}
    built = {"positions": separator.positions, "prior_strength": separator.prior_strength}
    try:
        separator.load_state_dict(shipped | state | built)
    except RuntimeError as error:
        raise InputError(
            f"what {path} has learnt does not fit these settings: keep its source model, and for a learnt prior "
            f"its n_iter and its rate of {settings['sample_rate']} Hz"
        ) from error
    return separator
