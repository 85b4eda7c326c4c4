"""Separate talkers from a microphone array, in the order you ask for."""

from torchgiva import functional, models, priors
from torchgiva.errors import InputError, InputWarning
from torchgiva.separator import GuidedIVA
from torchgiva.spatial.array import MicArray
from torchgiva.spatial.track import Track
from torchgiva.stages.blocks import separate_long
from torchgiva.stages.localization import localize

__version__ = "0.1.0"
__all__ = [
    "GuidedIVA",
    "InputError",
    "InputWarning",
    "MicArray",
    "Track",
    "functional",
    "localize",
    "models",
    "priors",
    "separate_long",
]
