"""Whether what sounds like one place is two people, as when one sits behind the other.

Their delays are the same and their reflections are not, so a blind separation parts them. It also parts one person
from their echo, or from themselves after a move. But an echo is like its talker, and a move keeps the voice.
"""

import torch
from torch import Tensor

from torchgiva.diarization.speakers import Stretch
from torchgiva.diarization.voiceprints import voiceprint
from torchgiva.meeting.leftover import likeness
from torchgiva.separator import GuidedIVA
from torchgiva.signal.runs import runs
from torchgiva.signal.speech import frame_size, speech_logits

MOST_SECONDS, _MOST_MICS, BLIND_ITERATIONS = 30, 4, 20
# `scripts/evaluate.py one-direction` shows both sides of these.
_WEAKEST = 0.1  # of the stronger output's power
_LEAST_AT_ONCE, _LEAST_EACH = 1.0, 2.5  # seconds, of which either is enough
_ECHO, _SAME_VOICE = 0.3, 0.52  # the `likeness` of the two outputs, and the cosine of their voices


def two_in_one_place(audio: Tensor, sample_rate: int, device: torch.device) -> list[list[Stretch]]:
    """When each of the two speaks in (mics, samples), in seconds, or nothing if there is only one."""
    separator = GuidedIVA(None, sample_rate, n_sources=2, n_iter=BLIND_ITERATIONS, check_values=False).to(device)
    outputs = separator(audio[:: -(-len(audio) // _MOST_MICS)].to(device)).cpu()
    outputs = outputs / (outputs.abs().max() + 1e-30)
    if (power := outputs.square().sum(1)).min() <= _WEAKEST * power.max():
        return []
    speaks, step = speech_logits(outputs, sample_rate) > 0, frame_size(sample_rate) / sample_rate
    if speaks.all(0).sum() * step < _LEAST_AT_ONCE and speaks.sum(1).min() * step < _LEAST_EACH:
        return []
    weaker, stronger = outputs[power.argsort()]
    is_echo = likeness(weaker, stronger[None], speaks.any(0), sample_rate) > _ECHO
    if is_echo or voiceprint(weaker, sample_rate) @ voiceprint(stronger, sample_rate) > _SAME_VOICE:
        return []
    end = audio.shape[1] / sample_rate
    return [[(first * step, min(last * step, end)) for first, last in runs(own.numpy())] for own in speaks]
