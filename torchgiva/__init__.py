"""Separate talkers from a microphone array, in the order you ask for."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from torchgiva.errors import InputError, InputWarning
from torchgiva.moved import forward_old_imports
from torchgiva.settings import RECOGNITION

if TYPE_CHECKING:
    from torchgiva import functional, models, priors
    from torchgiva.blocks import separate_long
    from torchgiva.diarization.enrolled import Voices
    from torchgiva.inputs.localization import localize
    from torchgiva.meeting.in_memory import Speakers, find_turns, separate, separate_turns
    from torchgiva.postfilter.standalone import PostFilter
    from torchgiva.separator import GuidedIVA
    from torchgiva.spatial.array import MicArray
    from torchgiva.spatial.track import Track
    from torchgiva.streaming import Stream

__version__ = "0.5.0"
__all__ = [
    "RECOGNITION",
    "GuidedIVA",
    "InputError",
    "InputWarning",
    "MicArray",
    "PostFilter",
    "Speakers",
    "Stream",
    "Track",
    "Voices",
    "find_turns",
    "functional",
    "localize",
    "models",
    "priors",
    "separate",
    "separate_long",
    "separate_turns",
]
# Each is imported at its first use, so that `torchgiva --help` does not wait for PyTorch.
_HOMES = {
    "GuidedIVA": "separator",
    "MicArray": "spatial.array",
    "PostFilter": "postfilter.standalone",
    "Speakers": "meeting.in_memory",
    "Stream": "streaming",
    "Track": "spatial.track",
    "Voices": "diarization.enrolled",
    "find_turns": "meeting.in_memory",
    "localize": "inputs.localization",
    "separate": "meeting.in_memory",
    "separate_long": "blocks",
    "separate_turns": "meeting.in_memory",
}
forward_old_imports()


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        globals()[name] = value = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        return value
    if name.isidentifier() and not name.startswith("_") and find_spec(f"{__name__}.{name}"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
