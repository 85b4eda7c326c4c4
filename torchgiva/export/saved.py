"""A separator to and from its model file. It is imported on use, so that the core loads without the file readers."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from torch import nn

from torchgiva.errors import InputError
from torchgiva.io.model_file import read_model, write_model
from torchgiva.models.description import describe, own_classes, rebuild
from torchgiva.settings import of_first_release

Separator = TypeVar("Separator", bound=nn.Module)


def save_separator(path: Path, separator: Any) -> None:
    settings = separator._stored_settings() | {"sample_rate": separator.sample_rate}
    settings |= {} if separator.positions is None else {"n_iter": separator.settings.n_iter}
    state = {name: tensor.cpu() for name, tensor in separator.state_dict().items() if name != "positions"}
    own = {name: type(stage).__name__ for name, stage in separator._own_stages().items()}
    if classes := own_classes(model := describe(separator.source_model)):
        own["source_model"] = classes[0]
    write_model(path, {"settings": settings, "source_model": model, "state": state} | ({"own": own} if own else {}))


def load_separator(path: Path, build: Callable[..., Separator], overrides: dict[str, Any]) -> Separator:
    """`build` takes the constructor's keywords."""
    content = read_model(path)
    state, settings, own = content["state"], content["settings"], content.get("own", {})
    for name in (name for name in own if not isinstance(overrides.get(name), nn.Module | list | tuple)):
        raise InputError(
            f"{path} holds the weights of a {str(own[name])[:80]}, but never any code: "
            f"load it in Python, with GuidedIVA.load(path, mics, {name}=an instance of that class)"
        )
    saved = {"prior_strength": state["prior_strength"]}
    saved |= {} if "source_model" in own else {"source_model": rebuild(content["source_model"])}
    separator = build(**((settings if "revision" in settings else of_first_release(settings)) | saved | overrides))
    shipped = {name: value for name, value in separator.state_dict().items() if name.startswith("postfilter.")}
    built = {name: getattr(separator, name) for name in ("positions", "prior_strength")}
    built = {name: tensor for name, tensor in built.items() if tensor is not None}
    try:
        separator.load_state_dict(shipped | state | built)
    except RuntimeError as error:
        raise InputError(
            f"what {path} has learnt does not fit these settings: keep its source model, and for a learnt prior "
            f"its n_iter and its rate of {settings['sample_rate']} Hz"
        ) from error
    return separator
