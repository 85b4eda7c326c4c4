"""One file per turn, written as soon as the turn has been separated."""

from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path

from torch import Tensor

from torchgiva.io.output import Spool
from torchgiva.meeting.plan import Span


def finished_turns(
    pieces: Iterable[tuple[int, dict[int, Tensor]]], spans: list[Span], scratch: Path
) -> Iterator[tuple[int, Spool]]:
    """Each turn's place in `spans`, and its samples, which last until the next is asked for."""
    waiting = deque(sorted(range(len(spans)), key=lambda index: spans[index].start))
    begun: dict[int, Spool] = {}
    try:
        for first, tracks in pieces:
            last = first + len(next(iter(tracks.values())))
            while waiting and spans[waiting[0]].start < last:
                begun[waiting.popleft()] = Spool(scratch)
            for index in list(begun):
                speaker, start, stop = spans[index]
                begun[index].add(tracks[speaker][None, max(0, start - first) : stop - first])
                if stop <= last:
                    with begun.pop(index) as spool:
                        yield index, spool
    finally:
        for spool in begun.values():
            spool.close()
