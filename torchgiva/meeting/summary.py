"""What is known of a separated recording, as plain values. It is kept beside the tracks, for `torchgiva report`."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from torchgiva.errors import Doubt, InputError
from torchgiva.io.atomic import write_lines
from torchgiva.io.recording import Recording
from torchgiva.meeting.tracks import MeetingTracks
from torchgiva.meeting.turns import FoundTurns

SUMMARY_FORMAT, SUMMARY_SUFFIX = 1, ".separated.json"


@dataclass(frozen=True)
class Summary:
    """Times are in seconds. The lists without a note have an entry for each speaker."""

    sample_rate: int
    seconds: float
    speakers: list[Any]
    ref_mic: list[int]  # as the user numbers the channels
    offsets: list[float]  # where a track's start lies in the file of that channel
    doa: list[float | None]
    turns: list[tuple[Any, float, float]]  # (speaker, start, end)
    are_found: bool = False
    span: tuple[int, int] | None = None  # the `Timeline.span`, unless that is the first file's own
    rest_speech: list[tuple[float, float]] = field(default_factory=list)
    inputs: list[str] = field(default_factory=list)  # the recording's files
    is_joined: bool = False
    warnings: list[str] = field(default_factory=list)
    tracks: list[str] = field(default_factory=list)  # the names of the files, once they are written
    rest: str | None = None

    @classmethod
    def of(
        cls, result: MeetingTracks, are_found: bool, recording: Recording | None, doubts: Sequence[Doubt]
    ) -> "Summary":
        timeline, rate = result.channels.timeline, result.channels.sample_rate
        reports = list(map(result.report_for, range(len(result.turns.speakers))))
        mics, seconds = [report.ref_mic[k] for k, report in enumerate(reports)], timeline.n_samples / rate
        usable = [
            (result.turns.speakers[span.speaker], *result.listed[at][1:]) for at, span in result.turns.spans.items()
        ]
        return cls(
            rate,
            seconds,
            result.turns.speakers,
            [recording.channels[mic] if recording else mic for mic in mics],
            [(timeline.span[0] + timeline.shift(mic, 0)) / rate for mic in mics],
            [report.doa.get(k) for k, report in enumerate(reports)],
            FoundTurns([(who, start, seconds if end is None else end) for who, start, end in usable], timeline.span),
            are_found,
            timeline.span if timeline.is_shifted else None,
            result.left,
            [str(path.absolute()) for path in recording.paths] if recording else [],
            bool(recording and recording.is_joined),
            list(map(str, doubts)),
        )

    @classmethod
    def without_turns(cls, recording: Recording, speakers: list[Any], tracks: list[str]) -> "Summary":
        """For tracks that did not come from the pipeline."""
        rate, count, inputs = recording.sample_rate, len(speakers), [str(path.absolute()) for path in recording.paths]
        heard = recording.channels[:1] * count, [0.0] * count, [None] * count
        more: dict[str, Any] = {"is_joined": recording.is_joined, "warnings": list(map(str, recording.notes))}
        return cls(rate, recording.n_samples / rate, speakers, *heard, [], inputs=inputs, tracks=tracks, **more)  # type: ignore[arg-type]

    def write(self, folder: Path, name: str) -> None:
        text = {speaker: "" if speaker is None else str(speaker) for speaker in self.speakers}
        names = {"speakers": list(text.values()), "turns": [(text[who], start, end) for who, start, end in self.turns]}
        write_lines(folder / f"{name}{SUMMARY_SUFFIX}", [json.dumps({"format": SUMMARY_FORMAT} | vars(self) | names)])

    @classmethod
    def read(cls, path: Path) -> "Summary":
        try:
            content = json.loads(path.read_bytes())
            if content["format"] == SUMMARY_FORMAT:
                return cls(**{own.name: content[own.name] for own in fields(cls) if own.name in content})
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} is damaged: separate the recording again, or delete that file") from error
        raise InputError(
            f"{path} has format {content['format']}, and this release reads {SUMMARY_FORMAT}: upgrade torchgiva"
        )
