"""The loss of a front end in front of a recogniser."""

from copy import deepcopy
from functools import lru_cache

import torch
from torch import Tensor, nn
from torch.nn.functional import ctc_loss

from support.training.asr_batches import Batch
from support.training.recognizer import Recognizer
from support.training.utterances import Utterance
from torchgiva import GuidedIVA

_REMEMBERED = 2000  # clean utterances, about 1 MB each


def _early_layers(hidden: Tensor) -> Tensor:
    """The first third. Their gradients agree from one utterance to the next far more than the later ones' do."""
    return hidden[1 : max(2, len(hidden) // 3 + 1)]


class RecognitionLoss(nn.Module):
    """CTC on the first output, plus the distance of the recogniser's early layers from those for the clean utterance.

    There is a front end per array, and last one for any array. They share their parameters.
    """

    def __init__(self, front_ends: list[GuidedIVA], recognizer: Recognizer, weights: tuple[float, float]) -> None:
        super().__init__()
        self.front_ends, self.weights = nn.ModuleList(front_ends[:-1]), weights
        self._for_any_array = front_ends[-1:]
        learns = any(parameter.requires_grad for parameter in recognizer.parameters())
        self.trained = recognizer if learns else None
        # In a list it is no submodule, so checkpoints and torchrun leave it alone.
        self._frozen = [deepcopy(recognizer).requires_grad_(False) if learns else recognizer]
        self._clean = lru_cache(_REMEMBERED)(self._hear_clean)
        self.ctc_losses: list[float] = []

    @torch.no_grad()
    def _hear_clean(self, utterance: Utterance, device: torch.device) -> tuple[list[int], Tensor]:
        scores, hidden = self._frozen[0].to(device)([utterance.read()[0][0].to(device)])[0]
        return self._frozen[0].best_path(scores), _early_layers(hidden).half().cpu()

    def forward(self, batch: Batch) -> Tensor:
        device, (ctc_weight, feature_weight) = batch.mixtures.device, self.weights
        recognizer = self.trained or self._frozen[0].to(device)
        front_end = self._for_any_array[0] if batch.array is None else self.front_ends[batch.array]
        talkers = front_end(batch.mixtures, **batch.cues)[:, 0]
        heard = recognizer([talker[span] for talker, span in zip(talkers, batch.spans, strict=True)])
        ctc, distance = talkers.new_zeros(()), talkers.new_zeros(())
        for utterance, (scores, hidden) in zip(batch.utterances, heard, strict=True):
            tokens = recognizer.encode(utterance.text) if utterance.text else self._clean(utterance, device)[0]
            label = torch.tensor(tokens, dtype=torch.int64, device=device)
            n_frames, n_tokens = torch.tensor([len(scores), len(label)])
            ctc = ctc + ctc_loss(scores, label, n_frames, n_tokens, recognizer.blank, "sum", True) / len(scores)
            if feature_weight and len(utterance.channels) == 1:
                clean = self._clean(utterance, device)[1].to(scores)
                count = min(clean.shape[1], hidden.shape[1])
                found = _early_layers(hidden)[:, :count].float()
                distance = distance + 1 - torch.cosine_similarity(found, clean[:, :count], -1).mean()
        self.ctc_losses.append(ctc.item() / len(heard))
        return (ctc_weight * ctc + feature_weight * distance) / len(heard)
