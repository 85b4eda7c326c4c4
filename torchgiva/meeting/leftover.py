"""Checking the tracks against the recording: what is left of the channels without them, and whether it is speech."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d, avg_pool1d, max_pool1d, normalize, pad

from torchgiva.backends import choose_stft
from torchgiva.diarization.cells import by_bins
from torchgiva.diarization.speakers import Stretch, common, united, without
from torchgiva.inputs.channels import Channels
from torchgiva.inputs.presence import faded
from torchgiva.meeting.plan import STEP_SECONDS
from torchgiva.signal.level import normalize_level
from torchgiva.signal.loudness import loud_frames, loudness, percentile
from torchgiva.signal.runs import runs
from torchgiva.signal.speech import speech_logits
from torchgiva.signal.stft import Stft, fft_size

_WINDOW_SECONDS, _REACH = 0.128, 1  # of the filters from the tracks to a channel. They reach so many frames each way.
_ADD_UP = 0.25  # of a channel's amplitude: tracks that leave less of it are its own sound, and need no filters
# `scripts/evaluate.py leftovers` shows the false alarms and the misses that the next four trade.
_LEFT = 1.5  # times the power that the tracks explain
_LEFT_AT_SPARE = 0.1  # of the loudest microphone's power. Whoever sits at it may never speak alone.
_RINGING = 0.5  # of that power, which may still ring one frame later
_SHORTEST_FRAMES = 6  # of a stretch, or 0.4 s
_MARGIN = 0.2  # seconds around speech that is claimed
_EMPTY, _SAME_WORDS = 0.4, 0.5  # the amplitude of a track over that of the rest, and their `likeness`
_SAME_VOICE = 0.3  # `likeness`, which a speaker's own echo exceeds


class Leftover(NamedTuple):
    rest: Tensor  # (samples,)
    speech: dict[int, list[Stretch]]  # by channel, in the recording's seconds
    new_voices: dict[int, list[Stretch]]  # the same, for a voice at a spare microphone that is on no track

    def claimed(self, channel: int, turns: list[Stretch], start: int, sample_rate: int) -> tuple["Leftover", Tensor]:
        """Without the speech that is left at a channel in these turns, and that sound. The rest begins at `start`."""
        spoken = united([(a - _MARGIN, b + _MARGIN) for a, b in self.speech.get(channel, [])])
        marks = torch.zeros(1, max(1, round(len(self.rest) / sample_rate / STEP_SECONDS)))
        for edges in (taken := common(spoken, turns)):
            marks[0, slice(*(max(0, round((at - start / sample_rate) / STEP_SECONDS)) for at in edges))] = 1
        theirs = self.rest * faded(marks, len(self.rest))[0]
        speech = {mic: left for mic, own in self.speech.items() if (left := without(own, taken))}
        return self._replace(rest=self.rest - theirs, speech=speech), theirs


def _unexplained(audio: Tensor, tracks: Tensor, sample_rate: int, backend: str) -> Tensor:
    """Of (channels, samples), without whatever a short filter can make of the `tracks`, (speakers, samples)."""
    n_fft = fft_size(_WINDOW_SECONDS, sample_rate)
    stft = choose_stft(backend, Stft(n_fft, n_fft // 2, "sine"), audio)
    own = tracks / (tracks.abs().amax(1, keepdim=True) + 1e-30)
    heard, spoken = (stft.analyze(signals).transpose(0, 1).contiguous() for signals in (audio, own.to(audio)))
    for own, said in by_bins(heard, spoken):
        said = pad(said, (_REACH, _REACH)).unfold(-1, own.shape[-1], 1).flatten(1, 2)
        gram, cross = said @ said.mH, own @ said.mH
        ridge = 1e-5 * gram.real.diagonal(dim1=1, dim2=2) + 1e-9
        own.copy_(torch.linalg.solve(gram + ridge.diag_embed(), cross, left=False) @ said)
    return audio - stft.synthesize(heard.transpose(0, 1), audio.shape[1])


def remainder(audio: Tensor, tracks: Tensor, sample_rate: int, backend: str) -> Tensor:
    """Of (channels, samples), without the `tracks` (speakers, samples) as each channel hears them."""
    left = audio - tracks.sum(0)
    differs = left.norm(dim=1) > _ADD_UP * audio.norm(dim=1)
    if len(tracks) and differs.any():
        left[differs] = _unexplained(audio[differs], tracks, sample_rate, backend)
    return left


def _ringing(power: Tensor) -> Tensor:
    for lag in (lag for lag in (1, 2, 4) if lag < power.shape[1]):
        power = power.maximum(_RINGING**lag * pad(power, (lag, -lag)))
    return power


def _left_frames(powers: Tensor, loudest: Tensor, n_taken: int) -> Tensor:
    """Boolean (channels, frames), from their loudness, then that of what is left, then that of what is explained.

    What bleeds into other microphones changes as a head turns, so only the loudest count.
    """
    whole, left, explained = avg_pool1d(powers, 5, 1, 2).chunk(3) if powers.shape[1] > 4 else powers.chunk(3)
    most = whole.amax(0, keepdim=True)
    is_left = loud_frames(whole, loudest) & (whole > 0.5 * most) & (left > _LEFT * _ringing(explained))
    is_left[n_taken:] |= left[n_taken:] > _LEFT_AT_SPARE * most.maximum(0.1 * loudest)
    return is_left


def _long_runs(marks: np.ndarray) -> list[tuple[int, int]]:
    """With their gaps of a frame or two closed."""
    closed = -max_pool1d(-max_pool1d(torch.from_numpy(marks)[None].float(), 3, 1, 1), 3, 1, 1)[0]
    return [(start, stop) for start, stop in runs(closed.numpy() > 0) if stop - start >= _SHORTEST_FRAMES]


def likeness(own: Tensor, tracks: Tensor, is_speech: Tensor, sample_rate: int) -> float:
    """The highest correlation between the spectrogram of (samples,) and a track's or their sum's, which it may lag."""
    n_fft = fft_size(_WINDOW_SECONDS / 2, sample_rate)
    tracks = tracks / (tracks.abs().amax(1, keepdim=True) + 1e-30)
    sounds = torch.cat([own[None], tracks, tracks.sum(0, keepdim=True)]).to(own)
    sizes = Stft(n_fft, n_fft // 2).analyze(sounds, n_bins=256).abs().sqrt()
    counts = adaptive_avg_pool1d(is_speech[None].to(own), sizes.shape[-1])[0] > 0.5

    def pattern(values: Tensor) -> Tensor:
        values = values[..., counts]
        return normalize((values - values.mean(-1, keepdim=True)).flatten(1))

    return max(float((pattern(sizes[1:].roll(lag, -1)) @ pattern(sizes[:1]).T).max()) for lag in range(4))


def is_missing_from(track: Tensor, rest: Tensor, sample_rate: int) -> bool:
    """Whether the speech in the `rest` is the speaker's own: their track is next to empty, or has the same words."""
    track, rest = (signal / (rest.abs().max() + 1e-30) for signal in (track, rest))
    return (
        bool(track.norm() < _EMPTY * rest.norm())
        or likeness(rest, track[None], torch.ones(1), sample_rate) > _SAME_WORDS
    )


def leftover(
    channels: Channels, taken: list[int], spare: list[int], audio: Tensor, tracks: Tensor, start: int, backend: str
) -> Leftover:
    """Of one place: at the microphones that are `taken` by its speakers, and at `spare` ones that may be somebody's.

    `audio` has all channels, from sample `start`. The rest is that of the first channel, but for where another has
    speech left.
    """
    watched, rate, speech, new_voices = taken + spare, channels.sample_rate, {}, {}
    level, gain = (part[0] for part in normalize_level(audio[None, watched], None))
    left = remainder(level.float(), (tracks * (channels.signs[taken[0]] / gain)).float(), rate, backend)
    powers = loudness(torch.cat([level, left, level - left]), rate)
    loudest = (percentile(channels.power[watched], 0.98).amax() / gain.double().square()).to(level)

    def in_seconds(found: list[tuple[int, int]]) -> list[Stretch]:
        return [((start + a * channels.frame) / rate, (start + b * channels.frame) / rate) for a, b in found]

    rest = left[0]
    for channel, own, is_left in zip(watched, left, _left_frames(powers, loudest, len(taken)), strict=True):
        if not _long_runs(is_left.numpy()):
            continue
        is_speech = adaptive_avg_pool1d(speech_logits(own[None], rate).sigmoid(), len(is_left))[0] > 0.5
        if found := _long_runs((is_left & is_speech).numpy()):
            speech[channel], marks = in_seconds(found), torch.zeros(1, len(is_left))
            for first, last in found:
                marks[0, max(0, first - 3) : last + 3] = 1
            rest = torch.lerp(rest, own, faded(marks, len(own))[0])
            is_long = sum(last - first for first, last in found) >= 2 * _SHORTEST_FRAMES
            if is_long and channel in spare and len(tracks) and likeness(own, tracks, marks[0], rate) < _SAME_VOICE:
                said = (run for run in _long_runs(is_speech.numpy()) if marks[0, slice(*run)].any())
                new_voices[channel] = in_seconds(list(said))
    return Leftover(rest * gain[0], speech, new_voices)
