"""A trained separator on disk: plain values and tensors, readable with `weights_only=True`."""

from pathlib import Path
from typing import Any

import torch

from torchgiva.errors import InputError
from torchgiva.io.atomic import atomic_path
from torchgiva.io.text import require_file

MODEL_FORMAT = 3  # it added stages of the user's own classes


def write_model(path: Path, content: dict[str, Any]) -> None:
    with atomic_path(path) as partial, partial.open("wb") as file:
        torch.save({"format": MODEL_FORMAT if "own" in content else 2} | content, file)


def read_model(path: Path) -> dict[str, Any]:
    """Its `format`, `settings`, `source_model` and `state`."""
    require_file(path)
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
        version = content["format"]
    except Exception as error:  # the unpickler and the archive reader raise all kinds
        raise InputError(f"{path} is not a torchgiva model: give a file written by GuidedIVA.save") from error
    if version not in range(1, MODEL_FORMAT + 1):
        raise InputError(f"{path} has format {version}, and this release reads up to {MODEL_FORMAT}: upgrade torchgiva")
    if not content.keys() >= {"settings", "source_model", "state"}:
        raise InputError(
            f"{path} is not a torchgiva model: give a file written by GuidedIVA.save, or upgrade torchgiva"
        )
    return content
