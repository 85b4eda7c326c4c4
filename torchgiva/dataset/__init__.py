"""Separating whole datasets, from disk to disk."""

from torchgiva.dataset.runner import Summary, separate_dataset

__all__ = ["Summary", "separate_dataset"]
