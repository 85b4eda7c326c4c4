"""What the speech that is left over says went wrong. The pipeline tries each mend, and keeps it if less is left."""

from torchgiva.diarization.speakers import Speaker, common, seconds_in, shared_seconds, united
from torchgiva.meeting.leftover import is_missing_from
from torchgiva.meeting.microphones import Seating
from torchgiva.meeting.plan import Block
from torchgiva.meeting.tracks import REST, MeetingTracks, Separated

_MISHEARD = 0.25  # of a speaker's turns: with more left at another microphone, that is theirs
_LEAST_LOST = 0.5  # seconds


def reseated(seating: Seating, result: MeetingTracks) -> Seating:
    """Whoever's speech is left at a microphone that nobody has is heard there."""
    rate = result.channels.sample_rate
    for speaker, (usual, *others) in seating.preferences.items():
        turns = [(a / rate, b / rate) for who, a, b in result.turns.spans.values() if who == speaker]
        left = {mic: shared_seconds(turns, result.left_by_channel.get(mic, [])) for mic in (usual, *others)}
        mic = max(left, key=left.__getitem__)
        is_free = all(mics[0] != mic for mics in seating.preferences.values())
        if is_free and left[mic] > _MISHEARD * seconds_in(turns):
            seating = seating.with_own(speaker, mic)
    return seating


def with_speech_at_own_microphones(result: MeetingTracks) -> list[Speaker]:
    """The speakers, each with the speech that is left at a microphone which they alone have. Nobody if none is."""
    if not (by_channel := result.left_by_channel):
        return []
    owned = {k: mics[0] for seating in result.seatings if seating.is_apart for k, mics in seating.preferences.items()}
    # On a table, a microphone may be one speaker's best and still hear the others nearly as well.
    near = [mic for place in result.channels.places for mic in result.channels.prominent(place)]
    theirs = {k: mic for k, mic in owned.items() if mic in near and [*owned.values()].count(mic) == 1}
    left = {k: by_channel.get(mic, []) for k, mic in theirs.items()}
    if not any(left.values()):
        return []
    turns = ([(a, b) for who, a, b in result.listed if who == name and b] for name in result.turns.speakers)
    return [Speaker([], 0, own + left.get(k, [])) for k, own in enumerate(turns)]


def with_lost_speakers(done: Separated, result: MeetingTracks) -> Block:
    """Whoever's own speech is left while they alone speak has gone from the place that their filters suit."""
    block, rate = done.block, result.channels.sample_rate
    if not (left := united([stretch for own in done.left.values() for stretch in own])):
        return block
    tracks = result.shelf.get(done.shelved)

    def is_lost(row: int, start: float, end: float) -> bool:
        span = slice(round(start * rate) - block.start, round(end * rate) - block.start)
        return end - start > _LEAST_LOST and is_missing_from(tracks[row, span], tracks[REST, span], rate)

    lost = (
        speaker
        for row, speaker in enumerate(block.speakers)
        if any(is_lost(row, *stretch) for stretch in common(left, block.solo_turns(speaker, rate)))
    )
    return block._replace(moving=frozenset(lost))
