"""People whose voices are known, so that their tracks can carry their names."""

import json
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn
from torch.nn.functional import max_pool1d, normalize

from torchgiva.diarization.voiceprints import voiceprint
from torchgiva.errors import SAMPLE_RATES, InputError, require_choice, require_number
from torchgiva.inputs.waveform import as_float
from torchgiva.io.atomic import atomic_path
from torchgiva.io.readers import at_rate
from torchgiva.io.text import require_file
from torchgiva.io.turns import speaker_name
from torchgiva.signal.loudness import percentile
from torchgiva.signal.speech import frame_size, speech_logits
from torchgiva.tensors.shapes import pick

VOICES_FORMAT = 1
RATE = 16_000
KEPT_SECONDS = 60  # of each person's speech
_LEAST_SECONDS = 2.0
THRESHOLD = 0.56  # a cosine of the shipped encoder's. `scripts/evaluate.py voices` shows both sides.
_DOUBT = 0.06  # below the threshold, or between two people, within which a match is only reported


class Match(NamedTuple):
    name: str | None  # None for a stranger, and where it is doubtful
    nearest: str | None  # who it may be, if it is doubtful
    likeness: float


def speech_of(signal: Tensor, sample_rate: int) -> Tensor:
    """Of (samples,), only the frames with speech that is not far below its loudest, at 16 kHz on the host."""
    signal, size = signal.detach().cpu(), frame_size(RATE)
    signal = at_rate((signal / (signal.abs().max() + 1e-30)).float(), sample_rate, RATE) if len(signal) else signal
    if len(signal) < size:
        return signal[:0].float()
    frames = signal[: len(signal) // size * size].view(-1, size)
    power = max_pool1d(frames.square().mean(1)[None], 5, 1, 2)
    is_speech = (speech_logits(frames.view(1, -1), RATE) > -1) & (power > 3e-3 * percentile(power, 0.98))
    return frames[is_speech[0]].flatten()[: KEPT_SECONDS * RATE]


class Voices:
    """People's voices, by name. Pass it as `voices=`, and whoever is recognised gets their name.

    It keeps up to a minute of each person's speech, and no vectors, so a saved file serves any encoder. That file
    identifies people: keep it as you would keep their recordings. A match is no proof of identity.

    Args:
        encoder: A module from 16 kHz waveforms (clips, samples) to vectors (clips, size). Unset, the shipped one.
        threshold: The cosine between two of its vectors from which they are one person's. Unset, the shipped one's.

    Examples:
        >>> speech, rate = soundfile.read(Path(tg.__file__).parent / "cli/demo.flac")
        >>> voices = tg.Voices()
        >>> voices.add("Ada", speech[:, 2], rate)
        >>> voices.save("team.voices")
        >>> tg.Voices.load("team.voices").names
        ['Ada']
    """

    def __init__(self, encoder: nn.Module | None = None, threshold: float | None = None) -> None:
        self.encoder = encoder
        self.threshold = THRESHOLD if threshold is None else require_number("threshold", threshold, -1, 1)
        self._speech, self._vectors = dict[str, Tensor](), dict[str, Tensor]()

    @property
    def names(self) -> list[str]:
        return list(self._speech)

    def __len__(self) -> int:
        return len(self._speech)

    def __iter__(self) -> Iterator[str]:
        return iter(self._speech)

    def fingerprint(self) -> list[Any]:
        """Plain values that change whenever a result could."""
        sums = [(name, len(own), int(own.long().abs().sum())) for name, own in self._speech.items()]
        return [sums, self.threshold, type(self.encoder).__name__]

    def add(self, name: str, waveform: Any, sample_rate: int) -> None:
        """Add a person, or more of their speech. Ten seconds or more are recognised far better than three.

        Args:
            name: What their tracks and turns will be called.
            waveform: (samples,), or (channels, samples) of which the loudest is taken. It may have silences.
            sample_rate: In Hz.

        Raises:
            InputError: If it holds under two seconds of speech.
        """
        person, signal = speaker_name(name), as_float(waveform)
        if person is None or re.fullmatch(r"speaker\d+", person):
            raise InputError(f"{name!r} cannot be a name, since strangers are called speaker0 and so on: give another")
        if signal.ndim not in (1, 2) or len(signal := signal.reshape(-1, signal.shape[-1])) > signal.shape[1]:
            raise InputError(f"the waveform of {person!r} has shape {tuple(waveform.shape)}: pass (samples,)")
        if not signal.isfinite().all():
            raise InputError(f"the waveform of {person!r} holds NaN or infinity: repair it")
        rate = require_number("sample_rate", sample_rate, *SAMPLE_RATES, whole=True)
        speech = speech_of(signal[signal.std(1).argmax()], rate)
        if len(speech) < _LEAST_SECONDS * RATE:
            raise InputError(f"there are only {len(speech) / RATE:.1f} s of speech of {person!r}: give at least two")
        samples = (speech * (32767 / speech.abs().max())).round().short()
        self._speech[person] = torch.cat([self._speech.get(person, samples[:0]), samples])[-KEPT_SECONDS * RATE :]
        self._vectors.pop(person, None)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the names and the speech, in a file that holds no code.

        Args:
            path: The file to write.
        """
        about = {"format": str(VOICES_FORMAT), "names": json.dumps(self.names)}
        content = safetensors.torch.save({str(n): own.clone() for n, own in enumerate(self._speech.values())}, about)
        with atomic_path(Path(path)) as partial:
            partial.write_bytes(content)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], encoder: nn.Module | None = None, threshold: float | None = None
    ) -> "Voices":
        """Read what `save` or `torchgiva enroll` wrote.

        Args:
            path: The file.
            encoder: As for the constructor.
            threshold: As for the constructor.

        Raises:
            InputError: If it is no such file, or is from a later release.
        """
        require_file(Path(path))
        voices, content = cls(encoder, threshold), Path(path).read_bytes()
        try:
            about = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])["__metadata__"]
            if (version := int(about["format"])) == VOICES_FORMAT:
                stored = safetensors.torch.load(content)
                voices._speech = {
                    str(name): stored[str(n)].view(-1) for n, name in enumerate(json.loads(about["names"]))
                }
        except (ValueError, KeyError, TypeError, safetensors.SafetensorError) as error:
            raise InputError(f"{path} holds no voices: give a file that torchgiva enroll wrote") from error
        if version != VOICES_FORMAT:
            raise InputError(f"{path} has format {version}, and this release reads {VOICES_FORMAT}: upgrade torchgiva")
        return voices

    @torch.no_grad()
    def _encoded(self, speech: Tensor) -> Tensor:
        if self.encoder is None:
            return voiceprint(speech, RATE)
        like = next(self.encoder.parameters(), speech)
        return normalize(
            self.encoder((0.5 * speech / speech.abs().max())[None].to(like)).flatten().float().cpu(), dim=0
        )

    def _likeness(self, tracks: Sequence[Tensor], sample_rate: int, least_seconds: float) -> Tensor:
        """Cosines, (tracks, people). A track with too little speech is like nobody."""
        for name in self._speech.keys() - self._vectors.keys():
            self._vectors[name] = self._encoded(self._speech[name].float())
        likeness = -torch.ones(len(tracks), len(self), dtype=torch.float32)
        for row, speech in zip(likeness, (speech_of(track, sample_rate) for track in tracks), strict=True):
            if len(self) and len(speech) >= least_seconds * RATE:
                row.copy_(torch.stack([self._vectors[name] for name in self]) @ self._encoded(speech))
        return likeness

    def match(self, tracks: Sequence[Tensor], sample_rate: int) -> list[Match]:
        """Say who is on each track of one recording. Nobody is given two tracks.

        Args:
            tracks: One (samples,) for each speaker.
            sample_rate: In Hz.

        Returns:
            For each, the `name` or None, who it may be if that is doubtful as `nearest`, and the `likeness`.
        """
        likeness = torch.nn.functional.pad(self._likeness(tracks, sample_rate, _LEAST_SECONDS), (0, 2), value=-1)
        matches: list[Match] = []
        for row in likeness:
            (best, second), person = row.topk(2).values.tolist(), int(row.argmax())
            is_sure = best >= max(self.threshold, second + _DOUBT / 2, float(likeness[:, person].max()))
            name = self.names[person] if best > max(-1, self.threshold - _DOUBT) else None
            is_sure = is_sure and all(match.name != name for match in matches)
            matches.append(Match(name, None, best) if is_sure else Match(None, name, best))
        return matches

    def select(self, talkers: Tensor, names: str | Sequence[str], sample_rate: int) -> Tensor:
        """Take from each item of a batch the output that is most like a person. The gradient reaches that output.

        Args:
            talkers: (batch, talkers, samples), as `GuidedIVA` gives them.
            names: The person who is wanted, or one for each item.
            sample_rate: In Hz.

        Returns:
            (batch, samples).
        """
        wanted, rows = [names] * len(talkers) if isinstance(names, str) else list(names), []
        if talkers.ndim != 3 or len(wanted) != len(talkers):
            raise InputError(f"{len(wanted)} names for talkers of shape {tuple(talkers.shape)}: give one for each item")
        for name, tracks in zip(wanted, talkers.detach().cpu(), strict=True):
            require_choice("voice", name, self.names)
            # An output that holds only a faint copy of the voice must not win.
            is_faint = tracks.std(1) < 0.05 * tracks.std(1).max()
            rows.append(
                (self._likeness(list(tracks), sample_rate, 0.3)[:, self.names.index(name)] - 2 * is_faint).argmax()
            )
        return pick(talkers, torch.stack(rows).to(talkers.device))[:, 0]
