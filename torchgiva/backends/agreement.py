"""Comparing a back end with the reference on a small input."""

import torch
from torch import Tensor

from torchgiva.core.iteration import initial_state, step
from torchgiva.core.mixture import Mixture
from torchgiva.core.scale import outputs
from torchgiva.core.whitening import Floors
from torchgiva.priors import null_others

AGREEMENT_DB = -60.0


@torch.no_grad()
def disagreement_db(backend: type[Mixture], device: torch.device, n_mics: int) -> float:
    """The power of the difference from the reference's output, relative to that output."""
    generator = torch.Generator().manual_seed(0)  # the caller's random stream is left alone

    def noise(*shape: int) -> Tensor:
        return torch.randn(shape, dtype=torch.complex64, generator=generator, device="cpu").to(device)

    spec = noise(2, n_mics, 37, 45) * noise(2, n_mics, 1, 45)
    prior = null_others(noise(2, n_mics, 37), scale="adaptive")

    def run(kind: type[Mixture]) -> Tensor:
        mixture = kind(spec, torch.tensor([45, 34]), prior, Floors(1e-5, 1e-4))
        state = initial_state(mixture, 2)
        for model, strength in (("laplace", 1.0), ("gauss", 1.0), ("band", 0.0)):
            state = step(mixture, state, model, strength=strength)
        return outputs(mixture, state)

    expected = run(Mixture)
    return float(20 * torch.log10(torch.linalg.vector_norm(run(backend) - expected) / expected.norm()))
