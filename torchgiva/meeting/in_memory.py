"""A meeting that is held in a tensor."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgiva.errors import SAMPLE_RATES, require_number, warn
from torchgiva.meeting.separation import Meeting
from torchgiva.meeting.turns import as_listed, checked_turns
from torchgiva.recorders.grouping import InStep
from torchgiva.separator import GuidedIVA
from torchgiva.settings import BEST_MIC
from torchgiva.spatial.array import MicArray, as_array
from torchgiva.stages.inputs import as_recording
from torchgiva.tensors.shapes import on_own_device


class Speakers(NamedTuple):
    names: list[Any]  # in the order in which the turns first list them
    waveform: Tensor  # (speakers, samples)
    doa: list[float] | None  # degrees, if the array was given
    ref_mic: list[int]


@on_own_device
def separate_turns(
    waveform: Any,
    turns: Iterable[tuple[Any, float, float]],
    sample_rate: int,
    mics: MicArray | None = None,
    *,
    block_seconds: float | None = None,
    **settings: Any,
) -> Speakers:
    """Separate a meeting into one track per speaker, given who speaks when. It has no gradient.

    Args:
        waveform: (mics, samples). Channels from recorders that are out of step are brought into step with the first.
        turns: (speaker, start, end) in seconds. An impossible turn is skipped, with a warning.
        sample_rate: In Hz.
        mics: The array, if it is known.
        block_seconds: The longest block. Unset, a minute.
        **settings: Keywords of `GuidedIVA`, such as `**RECOGNITION`. ref_mic="auto" takes each speaker's best.

    Returns:
        The speakers' `names`, `waveform` (speakers, samples) and `ref_mic`, and their `doa` if `mics` is given.

    Raises:
        InputError: If a turn has another shape, most turns miss the recording, or there are too many.

    Examples:
        >>> found = tg.separate_turns(torch.randn(2, 48000), [("anna", 0, 2), ("ben", 1.5, 3)], 16000)
        >>> found.names, found.waveform.shape
        (['anna', 'ben'], torch.Size([2, 48000]))
    """
    array = None if mics is None else as_array(mics)
    signal = as_recording(waveform, None if array is None else len(array))
    chooses_mics = settings.get("ref_mic") == BEST_MIC
    keywords: dict[str, Any] = settings | {"sample_rate": sample_rate} | ({"ref_mic": None} if chooses_mics else {})
    rate = require_number("sample_rate", sample_rate, *SAMPLE_RATES, whole=True)
    names, spans, _ = checked_turns(as_listed(turns), signal.shape[1], rate)

    def build(mics: MicArray, **more: Any) -> GuidedIVA:
        return GuidedIVA(mics, **(keywords | more)).to(signal.device)

    recording = InStep.of(signal, rate)
    meeting = Meeting(recording, signal.shape[1], list(spans.values()), array, build, block_seconds, chooses_mics)
    tracks, reports = torch.cat(list(meeting.whole_tracks()), 1), list(map(meeting.report_for, range(len(names))))
    for note in meeting.notes():
        warn(note)
    doa = [report.doa.get(k, float("nan")) for k, report in enumerate(reports)] if array else None
    return Speakers(names, tracks, doa, [report.ref_mic[k] for k, report in enumerate(reports)])
