"""The separator in a Lhotse training loop: each cut is enhanced with the sound around it. It needs `lhotse`."""

import re
from bisect import bisect_left
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from lhotse.dataset.input_strategies import AudioSamples, BatchIO, OnTheFlyFeatures
from torch import Tensor
from torch.nn.functional import pad

from torchgiva.cut_batch import CutBatch, HeardCut, batch_of
from torchgiva.errors import InputError, require_number
from torchgiva.separator import GuidedIVA

__all__ = ["ContextDataset", "CutBatch", "EnhancedInputs"]

_PERTURBED = re.compile(r"(_(sp|tp|vp)[\d.]+|_rvb)+$")  # as Lhotse renames a recording


class _Turn(NamedTuple):
    start: float
    end: float
    speaker: str


def _pace(recording: Any) -> float:
    """How much faster it plays than its file."""
    pace = 1.0
    for transform in recording.transforms or ():
        own = transform if isinstance(transform, dict) else transform.to_dict()
        pace *= own["kwargs"]["factor"] if own["name"] in ("Speed", "Tempo") else 1
    return pace


def _whole_recording(cut: Any) -> Any:
    """None if the cut's sound stands alone, as that of a mixed cut or of a Shar archive does."""
    recording = vars(cut).get("recording")
    return (
        None
        if recording is None or any(s.type.startswith(("memory", "shar")) for s in recording.sources)
        else recording
    )


def _turn(supervision: Any, offset: float = 0, pace: float = 1) -> _Turn:
    speaker = _PERTURBED.sub("", supervision.id) if supervision.speaker is None else supervision.speaker
    return _Turn((offset + supervision.start) * pace, (offset + supervision.end) * pace, speaker)


class _TurnIndex:
    """Who speaks when in each recording, in the time of its file."""

    def __init__(self, labels: Iterable[Any]) -> None:
        found: dict[str, set[_Turn]] = {}
        for entry in labels:
            if not hasattr(entry, "supervisions"):
                if not re.search(r"_(sp|tp)[\d.]+", entry.recording_id):  # its pace is not known
                    found.setdefault(_PERTURBED.sub("", entry.recording_id), set()).add(_turn(entry))
            elif (recording := _whole_recording(entry)) is not None:
                turns = (_turn(supervision, entry.start, _pace(recording)) for supervision in entry.supervisions)
                found.setdefault(_PERTURBED.sub("", recording.id), set()).update(turns)
        self._turns = {name: sorted(turns) for name, turns in found.items()}
        self._longest = max((turn.end - turn.start for turns in found.values() for turn in turns), default=0)

    def between(self, recording: Any, start: float, end: float) -> list[_Turn]:
        """In the recording's own time, counted from `start`."""
        turns, pace = self._turns.get(_PERTURBED.sub("", recording.id), []), _pace(recording)
        first, last = (
            bisect_left(turns, at, key=lambda t: t.start) for at in (start * pace - self._longest, end * pace)
        )
        return [_Turn(a / pace - start, b / pace - start, speaker) for a, b, speaker in turns[first:last]]


class ContextDataset(torch.utils.data.Dataset):
    """From a batch of cuts, as one of Lhotse's samplers gives it, to a `CutBatch`. It works in `DataLoader` workers.

    Args:
        labels: All cuts or supervisions of the corpus, which say who else speaks around a cut. Without them only a
            cut's own supervisions are known, and so only its own sound is used.
        context: Seconds that are heard on each side of a cut, where its recording has them.
    """

    def __init__(self, labels: Iterable[Any] | None = None, context: float = 3.0) -> None:
        self._index = _TurnIndex(() if labels is None else labels)
        self.context = require_number("context", context, 0, 3600) * (labels is not None)

    def _load(self, cut: Any) -> HeardCut:
        rate, recording = cut.sampling_rate, _whole_recording(cut)
        if recording is None:
            before, others = 0, []
            audio = cut.load_audio()
        else:
            before = round(min(self.context, cut.start) * rate)
            start, end = max(0, cut.start - before / rate), min(cut.end + self.context, recording.duration)
            audio, others = (
                recording.load_audio(cut.channel, start, end - start),
                self._index.between(recording, start, end),
            )
        sound = torch.from_numpy(audio).float()
        sound = pad(sound, (0, max(0, before + cut.num_samples - sound.shape[1])))
        shares = [min(supervision.end, cut.duration) - max(supervision.start, 0) for supervision in cut.supervisions]
        own = [_turn(supervision, before / rate) for supervision in cut.supervisions]
        main = own[shares.index(max(shares))] if own else _Turn(before / rate, before / rate + cut.duration, "")
        texts = (
            s.text for s, turn in zip(cut.supervisions, own, strict=True) if turn.speaker == main.speaker and s.text
        )
        return HeardCut(sound, [main, *own, *others], (before, before + cut.num_samples), " ".join(texts))

    def __getitem__(self, cuts: Any) -> CutBatch:
        cuts = list(cuts)
        if len(rates := {cut.sampling_rate for cut in cuts}) != 1:
            raise InputError(f"the cuts of a batch have the sample rates {sorted(rates)}: resample them to one")
        return batch_of(list(map(self._load, cuts)), rates.pop(), cuts)


class EnhancedInputs(BatchIO):
    """An `input_strategy` for `K2SpeechRecognitionDataset`, which enhances each cut on the fly, without gradients.

    Args:
        labels: As for `ContextDataset`.
        front_end: A `GuidedIVA`. Unset, the default one without a geometry.
        context: As for `ContextDataset`.
        extractor: One of Lhotse's feature extractors. Unset, the inputs are waveforms, (batch, samples).
    """

    def __init__(
        self,
        labels: Iterable[Any] | None = None,
        front_end: GuidedIVA | None = None,
        context: float = 3.0,
        extractor: Any = None,
    ) -> None:
        super().__init__()
        self.dataset, self.front_end, self.extractor = ContextDataset(labels, context), front_end, extractor
        self._plain = AudioSamples() if extractor is None else OnTheFlyFeatures(extractor)

    @torch.no_grad()
    def __call__(self, cuts: Any) -> tuple[Tensor, Tensor]:
        from lhotse.utils import LOG_EPSILON

        batch = self.dataset[cuts]
        self.front_end = self.front_end or GuidedIVA(None, batch.sample_rate, check_values=False)
        audio, lengths = batch.to(self.front_end.prior_strength.device).enhance(self.front_end)
        if self.extractor is None:
            return audio.cpu(), lengths.int()
        clips = (own[None, :length].numpy() for own, length in zip(audio.cpu(), lengths, strict=True))
        features = [torch.as_tensor(self.extractor.extract(clip, batch.sample_rate)) for clip in clips]
        padded = torch.nn.utils.rnn.pad_sequence(features, batch_first=True, padding_value=LOG_EPSILON)
        return padded, torch.tensor([len(own) for own in features], dtype=torch.int32)

    def supervision_intervals(self, cuts: Any) -> dict[str, Tensor]:
        return self._plain.supervision_intervals(cuts)

    def supervision_masks(self, cuts: Any, use_alignment_if_exists: str | None = None) -> Tensor:
        return self._plain.supervision_masks(cuts, use_alignment_if_exists)
