"""A planned meeting, taken through the pipeline."""

from dataclasses import replace
from pathlib import Path

from torchgiva.dataset.planning import Job
from torchgiva.dataset.reading.turn_table import default_id
from torchgiva.dataset.running.on_device import Processor
from torchgiva.diarization.enrolled import Voices
from torchgiva.errors import warn
from torchgiva.io.turns import Turn
from torchgiva.meeting.pipeline import Pipeline
from torchgiva.meeting.plan import Span
from torchgiva.meeting.tracks import MeetingTracks
from torchgiva.meeting.turns import FoundTurns
from torchgiva.recorders.timeline import Sound
from torchgiva.spatial.array import MicArray


def separate_meeting(
    job: Job, processor: Processor, voices: Voices | None, scratch: Path | None = None
) -> MeetingTracks:
    item, given = job.item, (*(job.item.turns or ()), *(job.item.other_turns or ()))
    listed = None if item.finds_turns else FoundTurns([(t.speaker, t.start, t.end) for t in given], item.turns_span)
    how = processor.spec, processor.pools, MicArray(item.mics) if item.mics else None, processor.block_seconds, scratch
    pipeline = Pipeline(Sound.of_files(job.recording), *how)
    return pipeline.run(listed, item.sources, len(item.bad_turns or ()), voices).within(*item.window or (0, None))


def turns_with_files(job: Job, result: MeetingTracks) -> tuple[list[Turn], list[Span]]:
    """The item's own turns that could be used, and the same in samples."""
    found = (Turn(*turn) for turn in result.listed)
    own = job.item.turns if job.item.turns is not None else [replace(t, id=default_id(t, job.item.id)) for t in found]
    usable = {place: turn for place, turn in enumerate(own) if place in result.turns.spans}
    for place in result.turns.cut & usable.keys():
        if usable[place].text is not None:
            warn("lost text", f"the text of {usable[place].id!r} is left out, since the recording lacks its end")
            usable[place] = replace(usable[place], text=None)
    return list(usable.values()), [result.turns.spans[place] for place in usable]
