"""The pipeline from Python: a recording in, and its speakers' tracks in a tensor."""

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgiva.diarization.enrolled import Voices
from torchgiva.errors import SAMPLE_RATES, InputError, collected_warnings, require_choice, require_number
from torchgiva.inputs.waveform import as_recording
from torchgiva.io.output import SAMPLE_FORMATS, as_file_name
from torchgiva.io.recording import Recording
from torchgiva.io.values import Wiring
from torchgiva.machine.workers import WorkerPools, count_workers
from torchgiva.meeting.files import write_meeting
from torchgiva.meeting.pipeline import Pipeline
from torchgiva.meeting.separator_spec import SeparatorSpec
from torchgiva.meeting.summary import Summary
from torchgiva.meeting.tracks import REST, MeetingTracks
from torchgiva.meeting.turns import Listed, as_listed
from torchgiva.recorders.timeline import Sound
from torchgiva.separator import GuidedIVA
from torchgiva.settings import MOST_SPEAKERS
from torchgiva.signal.level import peak_of
from torchgiva.spatial.array import MicArray, as_array
from torchgiva.tensors.memory import joined
from torchgiva.tensors.shapes import on_own_device

_OWN_KEYWORDS = ("mics", "block_seconds", "model", "voices", "join")  # all others are the separator's
_LEAST_PEAK = 1e-15  # whose square single precision still holds


class _Tracks(NamedTuple):
    names: list[Any]
    waveform: Tensor
    doa: list[float] | None
    ref_mic: list[int]


class Speakers(_Tracks):
    """A separated recording. It unpacks to `names, waveform, doa, ref_mic`.

    Attributes:
        names: The speakers, in the order in which the turns first list them.
        waveform: Their tracks, (speakers, samples).
        doa: Their azimuths in degrees, if the array was given.
        ref_mic: The channel at which each is heard.
        turns: (speaker, start, end) in seconds, as `separate_turns` takes them.
        sample_rate: In Hz.
        rest: What is in no track, (samples,). That is the background, and any speech that a warning has named.
        rest_speech: (start, end) in seconds, wherever the rest holds speech.

    Examples:
        >>> found = tg.separate_turns(torch.randn(2, 48000), [("anna", 0, 2), ("ben", 1.5, 3)], 16000)
        >>> names, waveform, doa, ref_mic = found
        >>> found.sample_rate, found.rest.shape, found.rest_speech
        (16000, torch.Size([48000]), [])
    """

    turns: list[tuple[Any, float, float]]
    sample_rate: int
    rest: Tensor
    rest_speech: list[tuple[float, float]]
    _summary: Summary

    def _replace(self, **changes: Any) -> "Speakers":  # type: ignore[override]
        changed = super()._replace(**changes)
        vars(changed).update(vars(self))
        return changed

    def save(
        self,
        folder: str | os.PathLike[str],
        name: str | None = None,
        *,
        rest: bool = False,
        sample_format: str = "float32",
    ) -> list[Path]:
        """Write what `torchgiva separate` writes: a track for each speaker, the turns that were found, and the rest.

        Args:
            folder: It is made if need be.
            name: What the files' names start with. Unset, that of the recording's file, or "recording".
            rest: Whether to write the rest even if it holds no speech.
            sample_format: "float32", "pcm16" or "pcm24".

        Returns:
            The speakers' files, NAME_SPEAKER.wav.

        Examples:
            >>> found = tg.separate_turns(torch.randn(2, 48000), [("anna", 0, 3)], 16000)
            >>> [path.name for path in found.save("out", "talk")]
            ['talk_anna.wav']
        """
        require_choice("sample format", sample_format, SAMPLE_FORMATS)
        summary = replace(self._summary, speakers=self.names, turns=self.turns, rest_speech=self.rest_speech)
        if self.names != self._summary.speakers:  # they were renamed
            names = dict(zip(self._summary.speakers, self.names, strict=True))
            summary = replace(summary, turns=[(names.get(who, who), start, end) for who, start, end in self.turns])
        name = as_file_name(name, 200) if name else Path(summary.inputs[0]).stem if summary.inputs else "recording"
        sound = torch.cat([self.waveform, self.rest[None]])
        return [
            Path(folder, own)
            for own in write_meeting(summary, [sound], Path(folder), name, sample_format, rest)[0].tracks
        ]


def _paths(recording: Any) -> tuple[Path, ...]:
    given = recording if isinstance(recording, list | tuple) else [recording]
    return tuple(map(Path, given)) if all(isinstance(entry, str | os.PathLike) for entry in given) else ()


def _opened(given: Any, sample_rate: int | None, mics: MicArray | None, join: bool) -> Recording | Tensor:
    if not (paths := _paths(given)):
        signal = as_recording(given, None if mics is None else len(mics))
        if sample_rate is None:
            raise InputError("a waveform needs its sample_rate: pass that too, or the path of its file")
        return signal
    recording = Recording(paths, wiring=None if mics is None else Wiring.of(mics), is_ragged=True, is_joined=join)
    recording.require_channels(None if mics is None else len(mics))
    if sample_rate not in (None, recording.sample_rate):
        raise InputError(f"{paths[0]} is at {recording.sample_rate} Hz, and not {sample_rate}: leave sample_rate out")
    return recording


def _as_from_a_file(signal: Tensor) -> Tensor:
    """On the host in single precision, which is much faster, unless its level is beyond that."""
    signal = signal.cpu()
    fits = signal.dtype == torch.float32 or _LEAST_PEAK < peak_of(signal, (0, 1)) < 1 / _LEAST_PEAK
    return signal.float() if fits else signal


def _run(
    given: Any, sample_rate: int | None, turns: list[Listed] | None, n_speakers: Any, settings: dict[str, Any]
) -> tuple[MeetingTracks, Summary, Tensor]:
    """A waveform is separated where it is. A file is separated where the `model` is, and otherwise on the CPU.

    Also returns a tensor of the result's type and device.
    """
    mics, block_seconds, model, voices, join = (settings.pop(name, None) for name in _OWN_KEYWORDS)
    if not isinstance(model, GuidedIVA | str | os.PathLike | None):
        raise InputError(f"the model is a {type(model).__name__}: pass a GuidedIVA, or a file that its save wrote")
    array, voices = None if mics is None else as_array(mics), Voices.load(voices) if _paths(voices) else voices
    count = None if n_speakers is None else require_number("n_speakers", n_speakers, 1, MOST_SPEAKERS, whole=True)
    spec = SeparatorSpec(settings, model if model is None or isinstance(model, GuidedIVA) else Path(model))
    if isinstance(opened := _opened(given, sample_rate, array, bool(join)), Recording):
        sound, recording = Sound.of_files(opened), opened
        device = model.prior_strength.device if isinstance(model, GuidedIVA) else torch.device("cpu")
        like = torch.empty(0, dtype=torch.float32, device=device)
    else:
        rate = require_number("sample_rate", sample_rate, *SAMPLE_RATES, whole=True)
        sound = Sound.of(opened if spec.has_own_stages else _as_from_a_file(opened), rate)
        recording, like = None, opened
    n_workers = count_workers(sound.samples_per_second)
    with collected_warnings() as noted, WorkerPools(like.device, False, n_workers) as pools:
        result = Pipeline(sound, spec, pools, array, block_seconds).run(turns, count, voices=voices)
        result.warn("the `rest` of the result")
    doubts = [doubt for _, doubt in noted]
    if recording is not None:
        recording.note(doubts)
        recording.close()
        doubts = recording.notes
    for doubt in doubts:
        doubt.warn()
    return result, Summary.of(result, turns is None, recording, doubts), like


def _speakers(
    given: Any, sample_rate: int | None, turns: list[Listed] | None, n_speakers: Any, settings: dict[str, Any]
) -> Speakers:
    has_array = settings.get("mics") is not None
    result, summary, like = _run(given, sample_rate, turns, n_speakers, settings)
    tracks = joined(list(result.whole([*range(len(summary.speakers)), REST])), 1).to(like)
    doa = [float("nan") if azimuth is None else azimuth for azimuth in summary.doa] if has_array else None
    found = Speakers(list(summary.speakers), tracks[:-1], doa, summary.ref_mic)
    found.turns, found.sample_rate, found._summary = summary.turns, summary.sample_rate, summary
    found.rest, found.rest_speech = tracks[-1], summary.rest_speech
    return found


@on_own_device
def separate(waveform: Any, sample_rate: int | None = None, n_speakers: int | None = None, **settings: Any) -> Speakers:
    """Separate a recording from the sound alone: find its speakers, and give each a track. It has no gradient.

    Args:
        waveform: The path of a file, a list with one for each microphone or recorder, or (mics, samples).
        sample_rate: In Hz, for a waveform.
        n_speakers: How many speak, if that is known.
        **settings: Keywords of `separate_turns`, such as `model=` or `**RECOGNITION`. With `voices=`, speakers who
            are recognised get their names. With `join=True`, the files follow each other in time.

    Returns:
        The `Speakers`. They are "speaker0" and so on, in the order of their first words, and none if nobody speaks.

    Raises:
        InputError: If the recording is mono, or its channels are copies of one.

    Examples:
        >>> tg.separate(torch.randn(2, 48000), 16000).waveform.shape  # noise is no speaker
        torch.Size([0, 48000])
    """
    return _speakers(waveform, sample_rate, None, n_speakers, settings)


@on_own_device
def separate_turns(
    waveform: Any,
    turns: Iterable[tuple[Any, float, float]],
    sample_rate: int | None = None,
    mics: MicArray | None = None,
    *,
    block_seconds: float | None = None,
    model: Any = None,
    **settings: Any,
) -> Speakers:
    """Separate a meeting into one track per speaker, given who speaks when. It has no gradient.

    Args:
        waveform: As for `separate`. Channels from recorders that are out of step are brought into step with the first.
        turns: (speaker, start, end) in seconds. An impossible turn is skipped, with a warning.
        sample_rate: In Hz, for a waveform.
        mics: The array, if it is known.
        block_seconds: The longest block. Unset, a minute.
        model: A `GuidedIVA` for any array, or the file that its `save` wrote.
        **settings: Keywords of `GuidedIVA`, such as `**RECOGNITION`. Unless `ref_mic` is set, whoever has a microphone
            of their own is heard at it. With ref_mic="auto", each is heard at their best one in any case.

    Returns:
        The `Speakers`.

    Raises:
        InputError: If a turn has another shape, most turns miss the recording, or there are too many.

    Examples:
        >>> found = tg.separate_turns(torch.randn(2, 48000), [("anna", 0, 2), ("ben", 1.5, 3)], 16000)
        >>> found.names, found.waveform.shape
        (['anna', 'ben'], torch.Size([2, 48000]))
    """
    more = {"mics": mics, "block_seconds": block_seconds, "model": model}
    return _speakers(waveform, sample_rate, as_listed(turns), None, settings | more)


@on_own_device
def find_turns(
    waveform: Any, sample_rate: int | None = None, mics: MicArray | None = None, n_speakers: int | None = None
) -> list[tuple[str, float, float]]:
    """Say who spoke when, overlap included. These are the `turns` of `separate`, which checks them by separating.

    Args:
        waveform: As for `separate`.
        sample_rate: In Hz, for a waveform.
        mics: The array, if it is known.
        n_speakers: How many speak, if that is known.

    Returns:
        (speaker, start, end) in seconds, by rising start, as `separate_turns` takes them. The names are "speaker0"
        and so on, in the order of their first words.

    Raises:
        InputError: If the recording is mono, or its channels are copies of one.

    Examples:
        >>> tg.find_turns(torch.randn(4, 48000), 16000)  # noise is no speaker
        []
    """
    return _run(waveform, sample_rate, None, n_speakers, {"mics": mics})[1].turns
