"""Pickles of the first release look for these names here."""

from torchgiva.spatial.track import Track
from torchgiva.stages.blocks import separate_long

__all__ = ["Track", "separate_long"]
