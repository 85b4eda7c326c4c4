"""Guided source separation (Boeddeker et al. 2018), the usual front end of the CHiME challenges, as a peer.

WPE, then a mixture of angular Gaussians that is told who speaks when, then an MVDR beamformer for each turn.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchgiva.signal.stft import Stft

_STFT, _WPE_STFT = Stft(1024, 256), Stft(512, 128)
_ITERATIONS, _BINS_AT_ONCE = 20, 4


def nara_dereverberated(mixture: Tensor) -> Tensor:
    from nara_wpe.wpe import wpe

    spec = _WPE_STFT.analyze(mixture).transpose(0, 1).numpy()
    result = np.concatenate([wpe(own[None], taps=10, delay=3, iterations=3) for own in spec.astype(complex)])
    return _WPE_STFT.synthesize(torch.from_numpy(result).to(torch.complex64).transpose(0, 1), mixture.shape[1])


def _loaded(matrices: Tensor) -> Tensor:
    trace = matrices.diagonal(dim1=-2, dim2=-1).real.sum(-1)[..., None, None]
    return matrices + (1e-6 * trace + 1e-20) * torch.eye(matrices.shape[-1])


def _posteriors(spec: Tensor, allowed: Tensor) -> Tensor:
    """(bins, classes, frames), from (bins, mics, frames) and which classes may be active, (classes, frames)."""
    n_mics, unit = spec.shape[1], torch.nn.functional.normalize(spec, dim=1)
    outers = torch.view_as_real((unit.mT[..., None] * unit.mT[..., None, :].conj()).contiguous()).flatten(2)
    shares, forms = (allowed / allowed.sum(0)).expand(len(spec), -1, -1), torch.ones(())
    for iteration in range(_ITERATIONS + 1):
        sums = torch.view_as_complex(((shares / forms) @ outers).unflatten(-1, (n_mics, n_mics, 2)))
        shapes = _loaded(sums * (n_mics / (shares.sum(-1) + 1e-9))[..., None, None]).to(torch.complex128)
        inverse = torch.view_as_real(torch.linalg.inv(shapes).to(torch.complex64).contiguous()).flatten(2)
        forms = (inverse @ outers.mT).clamp_min(1e-6)
        scores = (
            (shares.mean(-1) + 1e-9).log()[..., None] - shapes.slogdet()[1].float()[..., None] - n_mics * forms.log()
        )
        shares = (scores if iteration == _ITERATIONS else scores + allowed.log()).softmax(1)  # the last is unguided
    return shares


def guided_source_separation(dereverberated: Tensor, turns: Sequence[tuple[int, slice]], n_talkers: int) -> Tensor:
    """(talkers, samples), within their turns. The mixture model is fitted once, to the whole recording."""
    spec, n_samples = _STFT.analyze(dereverberated).transpose(0, 1).contiguous(), dereverberated.shape[1]
    spans = [slice(max(0, span.start // _STFT.hop - 2), span.stop // _STFT.hop + 3) for _, span in turns]
    allowed = torch.zeros(n_talkers + 1, spec.shape[-1])
    allowed[-1] = 1
    for (talker, _), frames in zip(turns, spans, strict=True):
        allowed[talker, frames] = 1
    masks = torch.cat([_posteriors(bins, allowed) for bins in spec.split(_BINS_AT_ONCE)])
    outputs = spec.new_zeros(n_talkers, len(spec), spec.shape[-1])
    for (talker, _), frames in zip(turns, spans, strict=True):
        own, mask = spec[..., frames].to(torch.complex128), masks[:, talker, None, frames]
        wanted, unwanted = (own * weights @ own.mH for weights in (mask, 1 - mask))
        ratio = torch.linalg.solve(_loaded(unwanted), wanted)
        beam = ratio[..., :1] / (ratio.diagonal(dim1=1, dim2=2).sum(-1)[:, None, None] + 1e-12)
        passed = unwanted @ beam  # blind analytic normalisation
        beam = beam * ((passed.mH @ passed).real / len(beam[0])).sqrt() / ((beam.mH @ passed).real + 1e-30)
        outputs[talker, :, frames] = (beam.mH @ own)[:, 0].to(torch.complex64)
    return _STFT.synthesize(outputs, n_samples)
