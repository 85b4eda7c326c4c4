"""Priors on the demixing filters. Each is a function that returns a `Prior`."""

from torchgiva.priors.base import Prior
from torchgiva.priors.nulls import null, null_others
from torchgiva.priors.response import unit_response
from torchgiva.priors.target import pull

__all__ = ["Prior", "null", "null_others", "pull", "unit_response"]
