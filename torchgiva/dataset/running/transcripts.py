"""Which output of a separation by directions holds what was said. Where that is not certain, none gets the text."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from torch import Tensor

from torchgiva.dataset.planning import Job
from torchgiva.dataset.reading.matching import overlap
from torchgiva.errors import warn
from torchgiva.io.recording import Recording
from torchgiva.io.turns import Turn
from torchgiva.io.values import try_number
from torchgiva.settings import ROUNDING_SECONDS

_SAME_DIRECTION = 20.0  # degrees
_ALONE = 0.01  # of the loudest output's energy: what all others together may have
_MOST_OF_THE_SOUND = 0.35  # of the microphones' energy, which the loudest has to have


class SpanEnergies:
    """In spans of an item, which are given in seconds from its start."""

    def __init__(self, recording: Recording, spans: list[tuple[float, float]]) -> None:
        self.recording, self.spans = (
            recording,
            [[round(time * recording.sample_rate) for time in span] for span in spans],
        )
        self.of_outputs: list[Any] = [0.0] * len(spans)

    def listen(self, pieces: Iterable[Tensor]) -> Iterator[Tensor]:
        """Measures the outputs as they are written."""
        done = 0
        for piece in pieces:
            for index, (start, stop) in enumerate(self.spans):
                heard = piece.numpy(force=True)[:, max(0, start - done) : max(0, stop - done)]
                self.of_outputs[index] += np.square(heard, dtype=float).sum(1)
            done += piece.shape[1]
            yield piece

    def of_microphones(self, index: int) -> float:
        """Their median."""
        start, stop = (self.recording.kept.start + at for at in self.spans[index])
        pieces = (self.recording.read(at, min(stop, at + (1 << 20))) for at in range(start, stop, 1 << 20))
        return float(np.median(sum(np.square(piece.numpy(), dtype=float).sum(1) for piece in pieces)))


class Transcripts:
    def __init__(self, job: Job) -> None:
        self.job, item = job, job.item
        self.seconds = (job.recording.kept.stop - job.recording.kept.start) / job.recording.sample_rate
        self.said = [turn for turn in item.said or () if overlap(turn, item.offset, item.offset + self.seconds) > 0]
        self.energies = SpanEnergies(job.recording, list(map(self._times, self.said)))

    def _times(self, turn: Turn) -> tuple[float, float]:
        """From the item's start."""
        offset = self.job.item.offset
        return max(0, turn.start - offset), self.seconds if turn.end is None else min(self.seconds, turn.end - offset)

    def _only_voice(self, index: int) -> int | None:
        """The output that holds all that is heard during a turn, if nobody else is said to speak then."""
        turn, energies = self.said[index], self.energies.of_outputs[index]
        rivals = (own for own in (*self.said, *(self.job.item.other_turns or ())) if own.speaker != turn.speaker)
        end = float("inf") if turn.end is None else turn.end
        if any(overlap(rival, turn.start, end) > ROUNDING_SECONDS for rival in rivals):
            return None
        is_alone = energies.sum() < (1 + _ALONE) * energies.max()
        is_whole = is_alone and energies.max() > _MOST_OF_THE_SOUND * self.energies.of_microphones(index)
        return int(energies.argmax()) if is_whole else None

    def _output(self, index: int, directions: list[Any]) -> int | None:
        turn, item = self.said[index], self.job.item
        end = item.offset + self.seconds
        is_cut = turn.start < item.offset - ROUNDING_SECONDS or (turn.end or 0) > end + ROUNDING_SECONDS
        if is_cut or all(direction is None for direction in directions):
            return None
        custom = (turn.details or {}).get("custom")
        if isinstance(custom, dict) and (own := try_number(custom.get("doa", custom.get("azimuth")))) is not None:
            gaps = [abs((own - at + 180) % 360 - 180) if isinstance(at, float) else 360 for at in directions]
            if min(gaps) < 360:
                return (
                    gaps.index(min(gaps)) if sum(gap <= _SAME_DIRECTION for gap in gaps) == 1 or not min(gaps) else None
                )
        is_stated = (
            item.has_own_doa and not isinstance(item.doa, str) and len({turn.speaker for turn in self.said}) == 1
        )
        return 0 if is_stated and sum(at is not None for at in directions) == 1 else self._only_voice(index)

    def carried(self, directions: list[Any]) -> list[dict[str, Any]]:
        """The turns that have an output, timed from the item's start."""
        outputs = [self._output(index, directions) for index in range(len(self.said))]
        if unsure := [turn for turn, output in zip(self.said, outputs, strict=True) if output is None]:
            warn(
                "unplaced text",
                f"the text and speaker of {len(unsure)} turn{'s' * (len(unsure) > 1)}, such as {unsure[0].id!r}, "
                "go with no output, since none is certain to hold all of it: "
                "leave the directions out to get a file per turn, "
                "or give each row only its own talker's doa",
            )
        return [
            vars(turn)
            | dict(zip(("start", "end"), self._times(turn), strict=True))
            | {"output": output, "is_sure": True}
            for turn, output in zip(self.said, outputs, strict=True)
            if output is not None
        ]
