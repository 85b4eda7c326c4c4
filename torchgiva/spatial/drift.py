"""Whether whoever speaks is on the move, from how the phases between the microphones change within a second or two."""

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchgiva.spatial.delays import Phases
from torchgiva.spatial.direct import delayed
from torchgiva.tensors.constants import counting
from torchgiva.tensors.precision import exact_matmul

STEP_FRAMES, SPAN_STEPS = 12, 4  # a span is 1.5 s, and its two halves are compared
_SHIFTS, _SHIFT_SECONDS = 40, 8e-6  # how many changes of delay are tried each way, and how far apart they are


def drift(phases: Phases) -> Tensor:
    """By how much more the two halves of a span correlate once a delay is taken out between them, from 0 to 1.

    The result is (spans,), for the first item, and a span begins at every step. For someone who sits still it is next
    to 0 in any room, since their reflections stay the same too.
    """
    pairs = torch.view_as_real(phases.pairs[0])
    n_steps = len(pairs) // STEP_FRAMES
    steps = pairs[: n_steps * STEP_FRAMES].unflatten(0, (n_steps, STEP_FRAMES)).sum(1)
    steps = pad(steps, (0, 0, 0, 0, 0, 0, 0, SPAN_STEPS))
    halves = torch.view_as_complex(normalize((steps[:-1] + steps[1:]).flatten(-2), dim=-1).unflatten(-1, (-1, 2)))
    changes = torch.view_as_real(halves[2:] * halves[:-2].conj()).flatten(-2)
    shifts = delayed(counting(pairs, -_SHIFTS, _SHIFTS + 1, 1, _SHIFT_SECONDS), phases.hertz)
    fits = exact_matmul(changes, torch.view_as_real(shifts).flatten(-2).T)
    return (fits.amax(-1) - fits[..., _SHIFTS]).mean(-1)
