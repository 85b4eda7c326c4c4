"""The optimiser of the post-filters."""

from collections.abc import Iterable
from typing import Any

import torch


class OrthogonalAdam(torch.optim.Adam):
    """Adam, except that the step of a hidden matrix of the first group is its momentum made orthogonal, as in Muon.

    `torch.optim.Muon` takes no convolutions, and works in bfloat16, which is slow on most CPUs.
    """

    def __init__(self, parameters: Iterable[Any]) -> None:
        super().__init__(parameters, betas=(0.9, 0.99))

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        group = self.param_groups[0]
        for weight in group["params"]:
            if weight.grad is not None and weight.ndim > 1 and min(weight.shape[:2]) >= 16:
                state = self.state[weight]
                state.setdefault("step", torch.zeros(()))  # Adam looks for it when it resumes
                momentum = state.setdefault("momentum", torch.zeros_like(weight)).lerp_(weight.grad, 0.05)
                step = weight.grad.lerp(momentum, 0.95).flatten(1)
                step = step / (step.norm() + 1e-12)
                for _ in range(5):  # Newton-Schulz
                    gram = step @ step.T
                    step = 3.4445 * step + (2.0315 * gram @ gram - 4.775 * gram) @ step
                weight.mul_(1 - 0.05 * group["lr"])
                weight.sub_(step.view_as(weight), alpha=group["lr"] * 0.2 * max(step.shape) ** 0.5)
                weight.grad = None
        return super().step(closure)
