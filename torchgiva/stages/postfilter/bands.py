"""Streams that torchgiva 0.2 pickled look for these names here."""

from torchgiva.signal.bands import Bands, Layout

__all__ = ["Bands", "Layout"]
