"""A meeting that is held in a tensor."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgiva.diarization.turns import Found, as_count, diarize
from torchgiva.errors import SAMPLE_RATES, require_number, warn
from torchgiva.inputs.waveform import as_recording
from torchgiva.machine.workers import Crew
from torchgiva.meeting.separation import Meeting
from torchgiva.meeting.turns import Turns, as_listed, checked_turns
from torchgiva.recorders.grouping import InStep
from torchgiva.separator import GuidedIVA
from torchgiva.settings import BEST_MIC, MODEL_KEYWORDS, Settings
from torchgiva.spatial.array import MicArray, as_array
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
        **settings: Keywords of `GuidedIVA`, such as `**RECOGNITION`. Unless `ref_mic` is set, each speaker is heard
            at their best microphone if those plainly differ, and with ref_mic="auto" in any case.

    Returns:
        The speakers' `names`, `waveform` (speakers, samples) and `ref_mic`, and their `doa` if `mics` is given.

    Raises:
        InputError: If a turn has another shape, most turns miss the recording, or there are too many.

    Examples:
        >>> found = tg.separate_turns(torch.randn(2, 48000), [("anna", 0, 2), ("ben", 1.5, 3)], 16000)
        >>> found.names, found.waveform.shape
        (['anna', 'ben'], torch.Size([2, 48000]))
    """
    signal, rate, array = _checked(waveform, sample_rate, mics)
    checked = checked_turns(as_listed(turns), signal.shape[1], rate)
    with Crew(signal.device) as crew:
        return _speakers(InStep.of(signal, rate, crew.host), signal, checked, [], array, block_seconds, settings, crew)


@on_own_device
def separate(waveform: Any, sample_rate: int, n_speakers: int | None = None, **settings: Any) -> Speakers:
    """Separate a recording from the sound alone: find its speakers, and give each a track. It has no gradient.

    Args:
        waveform: (mics, samples), from two or more microphones anywhere.
        sample_rate: In Hz.
        n_speakers: How many speak, if that is known.
        **settings: Keywords of `separate_turns`, such as `**RECOGNITION`.

    Returns:
        As `separate_turns`. The names are those that `find_turns` gives, and there are none if nobody speaks.

    Raises:
        InputError: If the recording is mono, or its channels are copies of one.

    Examples:
        >>> tg.separate(torch.randn(2, 48000), 16000).waveform.shape  # noise is no speaker
        torch.Size([0, 48000])
    """
    mics, block_seconds = settings.pop("mics", None), settings.pop("block_seconds", None)
    signal, rate, array = _checked(waveform, sample_rate, mics)
    Settings.from_keywords({name: value for name, value in _keywords(settings).items() if name not in MODEL_KEYWORDS})
    with Crew(signal.device) as crew:
        recording = InStep.of(signal, rate, crew.host)
        turns, leads = diarize(recording, signal.shape[1], as_count(n_speakers), crew)
        if not turns:
            warn("no speaker was found, so there is no track: check the recording")
            return Speakers([], signal[:0].clone(), [] if array else None, [])
        checked = checked_turns(list(turns), signal.shape[1], rate)
        return _speakers(recording, signal, checked, leads, array, block_seconds, settings, crew)


def _checked(waveform: Any, sample_rate: int, mics: MicArray | None) -> tuple[Tensor, int, MicArray | None]:
    array = None if mics is None else as_array(mics)
    signal = as_recording(waveform, None if array is None else len(array))
    return signal, require_number("sample_rate", sample_rate, *SAMPLE_RATES, whole=True), array


def _keywords(settings: dict[str, Any]) -> dict[str, Any]:
    return settings | ({"ref_mic": None} if settings.get("ref_mic") == BEST_MIC else {})


def _speakers(
    recording: InStep,
    signal: Tensor,
    turns: Turns,
    leads: list[Found],
    array: MicArray | None,
    block_seconds: float | None,
    settings: dict[str, Any],
    crew: Crew,
) -> Speakers:
    names, rate, chooses_mics = turns.speakers, recording.sample_rate, settings.get("ref_mic") == BEST_MIC

    def build(mics: MicArray, **more: Any) -> GuidedIVA:
        return GuidedIVA(mics, rate, **(_keywords(settings) | more)).to(signal.device)

    how = array, build, block_seconds, chooses_mics, crew, turns.in_samples(leads, rate)
    meeting = Meeting(recording, signal.shape[1], list(turns.spans.values()), *how)
    tracks, reports = torch.cat(list(meeting.whole_tracks()), 1), list(map(meeting.report_for, range(len(names))))
    for note in meeting.notes():
        warn(note)
    doa = [report.doa.get(k, float("nan")) for k, report in enumerate(reports)] if array else None
    return Speakers(names, tracks.to(signal.device), doa, [report.ref_mic[k] for k, report in enumerate(reports)])
