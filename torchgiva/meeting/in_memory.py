"""The pipeline from Python: a recording in, and its speakers' tracks in a tensor."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgiva.errors import SAMPLE_RATES, InputError, require_choice, require_number
from torchgiva.inputs.waveform import as_recording
from torchgiva.io.output import SAMPLE_FORMATS, as_file_name
from torchgiva.io.recording import Recording
from torchgiva.io.values import Wiring
from torchgiva.machine.workers import Crew
from torchgiva.meeting.files import keep_turns, write_tracks
from torchgiva.meeting.pipeline import Pipeline
from torchgiva.meeting.separator_spec import SeparatorSpec
from torchgiva.meeting.tracks import REST, MeetingTracks
from torchgiva.meeting.turns import FoundTurns, Listed, as_listed
from torchgiva.recorders.timeline import Sound
from torchgiva.separator import GuidedIVA
from torchgiva.settings import MOST_SPEAKERS
from torchgiva.spatial.array import MicArray, as_array
from torchgiva.tensors.shapes import on_own_device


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
    _inputs: tuple[Path, ...] = ()
    _is_found = _is_shifted = False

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
        name = as_file_name(name, 200) if name else self._inputs[0].stem if self._inputs else "recording"
        folder, with_rest = Path(folder), rest or bool(self.rest_speech)
        sound = torch.cat([self.waveform, self.rest[None]]) if with_rest else self.waveform
        paths, _ = write_tracks(
            [sound], folder, name, self.names, with_rest, self.sample_rate, sample_format, self._inputs
        )
        if self._is_found:
            keep_turns(folder / f"{name}.found.rttm", name, as_found(self.turns), self._is_shifted)
        return paths


def as_found(turns: list[Any]) -> FoundTurns:
    return turns if isinstance(turns, FoundTurns) else FoundTurns(turns)


def _paths(recording: Any) -> tuple[Path, ...]:
    given = recording if isinstance(recording, list | tuple) else [recording]
    return tuple(map(Path, given)) if all(isinstance(entry, str | os.PathLike) for entry in given) else ()


class _Opened(NamedTuple):
    sound: Sound
    numbers: Sequence[int]  # of its channels, as the caller counts them
    device: torch.device


@contextmanager
def _opened(given: Any, sample_rate: int | None, mics: MicArray | None, model: Any) -> Iterator[_Opened]:
    """A file's sound is separated where the `model` is, and otherwise on the CPU."""
    if not (paths := _paths(given)):
        signal = as_recording(given, None if mics is None else len(mics))
        if sample_rate is None:
            raise InputError("a waveform needs its sample_rate: pass that too, or the path of its file")
        rate = require_number("sample_rate", sample_rate, *SAMPLE_RATES, whole=True)
        yield _Opened(Sound.of(signal, rate), range(len(signal)), signal.device)
        return
    recording = Recording(paths, wiring=None if mics is None else Wiring.of(mics), is_ragged=True)
    recording.require_channels(None if mics is None else len(mics))
    if sample_rate not in (None, recording.sample_rate):
        raise InputError(f"{paths[0]} is at {recording.sample_rate} Hz, and not {sample_rate}: leave sample_rate out")
    device = model.prior_strength.device if isinstance(model, GuidedIVA) else torch.device("cpu")
    with recording.noting():
        yield _Opened(Sound.of_files(recording), recording.channels, device)
    for note in recording.notes:
        note.warn()


def _run(
    recording: Any, sample_rate: int | None, turns: list[Listed] | None, n_speakers: Any, settings: dict[str, Any]
) -> tuple[MeetingTracks, _Opened]:
    mics, block_seconds, model = (settings.pop(name, None) for name in ("mics", "block_seconds", "model"))
    if not isinstance(model, GuidedIVA | str | os.PathLike | None):
        raise InputError(f"the model is a {type(model).__name__}: pass a GuidedIVA, or a file that its save wrote")
    array = None if mics is None else as_array(mics)
    count = None if n_speakers is None else require_number("n_speakers", n_speakers, 1, MOST_SPEAKERS, whole=True)
    spec = SeparatorSpec(settings, model if model is None or isinstance(model, GuidedIVA) else Path(model))
    with (
        _opened(recording, sample_rate, array, model) as opened,
        Crew(opened.device, False, opened.sound.samples_per_second) as crew,
    ):
        result = Pipeline(opened.sound, spec, crew, array, block_seconds).run(turns, count)
        result.warn("the `rest` of tg.separate's result")
    return result, opened


def _speakers(
    recording: Any, sample_rate: int | None, turns: list[Listed] | None, n_speakers: Any, settings: dict[str, Any]
) -> Speakers:
    has_array = settings.get("mics") is not None
    result, (sound, numbers, device) = _run(recording, sample_rate, turns, n_speakers, settings)
    speakers, rate = list(range(len(result.turns.speakers))), sound.sample_rate
    tracks, reports = (
        torch.cat(list(result.whole([*speakers, REST])), 1).to(device),
        list(map(result.report_for, speakers)),
    )
    doa = [report.doa.get(k, float("nan")) for k, report in enumerate(reports)] if has_array else None
    found = Speakers(result.turns.speakers, tracks[:-1], doa, [numbers[at.ref_mic[k]] for k, at in enumerate(reports)])
    found.turns = FoundTurns([result.listed[place] for place in result.turns.spans], result.listed.span)
    found.sample_rate, found.rest, found.rest_speech = rate, tracks[-1], result.left
    found._inputs, found._is_found, found._is_shifted = (
        _paths(recording),
        turns is None,
        result.channels.timeline.is_shifted,
    )
    return found


@on_own_device
def separate(waveform: Any, sample_rate: int | None = None, n_speakers: int | None = None, **settings: Any) -> Speakers:
    """Separate a recording from the sound alone: find its speakers, and give each a track. It has no gradient.

    Args:
        waveform: The path of a file, a list with one for each microphone or recorder, or (mics, samples).
        sample_rate: In Hz, for a waveform.
        n_speakers: How many speak, if that is known.
        **settings: Keywords of `separate_turns`, such as `model=` or `**RECOGNITION`.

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
    return _run(waveform, sample_rate, None, n_speakers, {"mics": mics})[0].listed
