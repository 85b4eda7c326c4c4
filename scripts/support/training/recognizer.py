"""A Hugging Face CTC model as a differentiable function of padded waveforms."""

from collections.abc import Callable, Sequence
from typing import Any

import click
import torch
import torchaudio
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from support.simulation.rooms import SAMPLE_RATE
from torchgiva.tensors.precision import without_autocast


def _waveform(extractor: Any, audio: Tensor) -> Tensor:
    return (audio - audio.mean()) * (audio.var(correction=0) + 1e-7).rsqrt() if extractor.do_normalize else audio


def _stacked_filter_banks(extractor: Any, audio: Tensor) -> Tensor:
    banks = torchaudio.compliance.kaldi.fbank(audio[None] * 2**15, num_mel_bins=extractor.num_mel_bins)
    banks = (banks - banks.mean(0)) * (banks.var(0) + 1e-7).rsqrt()
    return banks[: len(banks) - len(banks) % extractor.stride].reshape(-1, extractor.stride * banks.shape[1])


def _log_mel(extractor: Any, audio: Tensor) -> Tensor:
    audio = torch.cat([audio[:1], audio[1:] - (extractor.preemphasis or 0) * audio[:-1]])
    window = torch.hann_window(extractor.win_length, periodic=False, device=audio.device)
    how: dict[str, Any] = {"window": window, "pad_mode": "constant", "return_complex": True}
    spec = torch.stft(audio, extractor.n_fft, extractor.hop_length, extractor.win_length, **how)
    banks = (extractor.mel_filters.to(audio) @ torch.view_as_real(spec).square().sum(-1) + 2**-24).log().T
    banks = banks[: len(audio) // extractor.hop_length]
    return (banks - banks.mean(0)) / (banks.std(0) + 1e-5)


# Hugging Face's extractors go through NumPy, which would stop the gradient.
FEATURES: dict[str, Callable[[Any, Tensor], Tensor]] = {
    "Wav2Vec2FeatureExtractor": _waveform,
    "SeamlessM4TFeatureExtractor": _stacked_filter_banks,
    "ParakeetFeatureExtractor": _log_mel,
}


class Recognizer(nn.Module):
    """`name` is a model's on Hugging Face, or a folder. Unless it `learns`, its weights stay out of checkpoints."""

    def __init__(self, name: str, learns: bool) -> None:
        super().__init__()
        from transformers import AutoFeatureExtractor, AutoModelForCTC, AutoTokenizer

        try:
            self.extractor, self.tokenizer = (
                own.from_pretrained(name) for own in (AutoFeatureExtractor, AutoTokenizer)
            )
            self.model = AutoModelForCTC.from_pretrained(name).float().eval().requires_grad_(learns)
        except (OSError, ValueError) as error:
            raise click.ClickException(f"{name} cannot be loaded as a CTC model: check its name ({error})") from error
        if (kind := type(self.extractor).__name__) not in FEATURES:
            raise click.ClickException(
                f"{name} needs a {kind}, which has no gradient: add it to FEATURES in {__file__}"
            )
        self.blank = self.model.config.pad_token_id
        letters = "".join(token for token in self.tokenizer.get_vocab() if not token.startswith(("<", "[")))
        self._recased = str.upper if letters.isupper() else str.lower if letters.islower() else str

    def encode(self, text: str) -> list[int]:
        """In the model's own case, and without what it cannot write, such as punctuation."""
        tokens = self.tokenizer(self._recased(" ".join(text.split())), add_special_tokens=False).input_ids
        return [token for token in tokens if token not in (self.tokenizer.unk_token_id, self.blank)]

    def _features(self, audio: Tensor) -> Tensor:
        audio = audio * (0.05 * (audio.square().mean() + 1e-16).rsqrt())
        with without_autocast(audio.device):
            audio = torchaudio.functional.resample(audio, SAMPLE_RATE, self.extractor.sampling_rate)
            return FEATURES[type(self.extractor).__name__](self.extractor, audio)

    def forward(self, utterances: Sequence[Tensor]) -> list[tuple[Tensor, Tensor]]:
        """Each one's log-probabilities (frames, tokens), and its hidden states (layers, frames, channels)."""
        features = [self._features(audio) for audio in utterances]
        # A model that takes no mask would hear the padding, and a CPU gains nothing from a batch.
        is_padded = self.extractor.return_attention_mask and utterances[0].device.type != "cpu"
        return self._run(features) if is_padded else [self._run([own])[0] for own in features]

    def _run(self, features: list[Tensor]) -> list[tuple[Tensor, Tensor]]:
        sizes = [len(own) for own in features]
        mask = pad_sequence([own.new_ones(len(own), dtype=torch.int64) for own in features], batch_first=True)
        found = self.model(
            pad_sequence(features, batch_first=True),
            attention_mask=mask if self.extractor.return_attention_mask else None,
            output_hidden_states=True,
        )
        scores, hidden = found.logits.float().log_softmax(-1), torch.stack(found.hidden_states, 1)
        counts = [round(scores.shape[1] * size / max(sizes)) for size in sizes]
        return [(scores[item, :count], hidden[item, :, :count]) for item, count in enumerate(counts)]

    def best_path(self, scores: Tensor) -> list[int]:
        return [token for token in scores.argmax(-1).unique_consecutive().tolist() if token != self.blank]
