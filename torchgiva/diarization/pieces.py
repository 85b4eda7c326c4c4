"""Which channels the speakers are sought on, and in which pieces."""

from itertools import pairwise

import numpy as np

from torchgiva.diarization.block import Piece
from torchgiva.inputs.channels import Channels
from torchgiva.signal.runs import runs

_MOST_MICS, _MOST_OWN_MICS = 6, 16  # of one place: the time grows with their square, and more of one array find no more
_STOPPED_SECONDS = 3.0  # of silence at a block's end: less may be a gate. Within it, five times as much.
SHORTEST_SECONDS = 1.0


def listened_to(channels: Channels, place: list[int]) -> list[int]:
    """Everybody's own microphone, and a few of the others, evenly spread."""
    own = channels.prominent(place)[:_MOST_OWN_MICS]
    others = [channel for channel in place if channel not in own]
    count = min(len(others), max(1, _MOST_MICS - len(own)))
    return sorted(own + [others[round(index * len(others) / count)] for index in range(count)])


def pieces_of(channels: Channels, places: list[list[int]], start: int, stop: int) -> list[Piece]:
    """Of a span of samples. Their `is_live` counts through the channels of all `places`."""
    least, pieces = SHORTEST_SECONDS * channels.sample_rate, []
    audio, every = channels.read(start, stop), [channel for place in places for channel in place]
    for place in places if stop - start >= least else ():
        is_off = channels.is_off(place, start, stop)
        size, cuts, edges = (stop - start) / is_off.shape[1], set(), [0]
        for first, last in (span for marks in is_off for span in runs(marks)) if len(place) > 1 else ():
            is_at_edge = first == 0 or last == is_off.shape[1]
            if (last - first) * size > _STOPPED_SECONDS * channels.sample_rate * (1 if is_at_edge else 5):
                cuts |= {first, last}
        for cut in sorted(cuts):
            edges += [cut] if min(cut - edges[-1], is_off.shape[1] - cut) * size >= least else []
        for first, last in pairwise([*edges, is_off.shape[1]]):
            part = audio[:, round(first * size) : round(last * size)]
            runs_at_all = [not row.all() for row in is_off[:, first + 8 : last - 8]]
            live = [c for c, is_on in zip(place, runs_at_all, strict=True) if is_on and part[c].max() > part[c].min()]
            pieces += [Piece(start + round(first * size), part[live], np.isin(every, live))] if live else []
    return pieces
