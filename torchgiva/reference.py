"""The paper's algorithm on one page, in plain PyTorch. Copy this file to change it: it needs nothing else of ours.

A. Brendel, T. Haubner and W. Kellermann, "Spatially Guided Independent Vector Analysis". The axes are the batch b,
the frequencies f, the frames n, the microphones m and j, and the outputs k.
"""

from collections.abc import Sequence

import torch
import torchaudio
from torch import Tensor, nn


class SpatiallyGuidedIVA(nn.Module):
    """Independent vector analysis with a prior on the talkers' directions, as unrolled majorise-minimise updates.

    It gives what `GuidedIVA.paper` gives, but checks nothing, and needs some noise at every microphone.

    Args:
        positions: Of the microphones in metres, (mics, 2 or 3).
        sample_rate: In Hz.
        n_iter: The number of iterations L.
        n_fft: The samples of a Hamming window. Windows overlap by half.
        sigma2: The prior's variance σ², a number or (freq,).
        lambda_e: The prior's ridge λ_E.

    Examples:
        >>> from torchgiva.reference import SpatiallyGuidedIVA
        >>> separator = SpatiallyGuidedIVA([[-0.1, 0], [0.1, 0]], n_iter=5)
        >>> separator(torch.randn(3, 2, 16000), [45, 135]).shape
        torch.Size([3, 2, 16000])
    """

    positions: Tensor
    sigma2: Tensor

    def __init__(
        self,
        positions: Tensor | Sequence[Sequence[float]],
        sample_rate: int = 16_000,
        n_iter: int = 100,
        n_fft: int = 2048,
        sigma2: float | Tensor = 40.0,
        lambda_e: float = 1e-3,
    ) -> None:
        super().__init__()
        self.sample_rate, self.n_iter, self.n_fft, self.lambda_e = sample_rate, n_iter, n_fft, lambda_e
        self.register_buffer("positions", torch.as_tensor(getattr(positions, "positions", positions)))
        self.register_buffer("sigma2", torch.ones(n_fft // 2 + 1) * sigma2)

    def _prior(self, theta: Tensor) -> Tensor:
        """The directional prior's P = (λ_E I + h hᴴ) / σ², (b, k, f, m, j), for azimuths θ (b, talkers) in radians."""
        p, n_mics = self.positions[:, :2].to(theta), len(self.positions)
        nu = torch.fft.rfftfreq(self.n_fft, 1 / self.sample_rate, dtype=theta.dtype, device=theta.device)
        lead = torch.stack([theta.cos(), theta.sin()], -1) @ (p - p[0]).T / 343
        h = torch.exp(2j * torch.pi * nu[:, None] * lead[:, :, None])  # the free-field steering vectors
        # A null removes a talker, so the one toward talker q goes on every output but q.
        eye = torch.eye(n_mics, dtype=h.dtype, device=h.device)
        others = 1 - eye[:, : theta.shape[1]]
        ridge = self.lambda_e * others.real.amax(1)[:, None, None, None] * eye
        return (ridge + torch.einsum("kq,bqfm,bqfj->bkfmj", others, h, h.conj())) / self.sigma2.to(nu)[:, None, None]

    def weights(self, y: Tensor) -> Tensor:
        """The source model. Override it to learn one.

        Args:
            y: The outputs so far, complex (b, k, f, n).

        Returns:
            G′(r) / r, (b, k, n), where r is a frame's norm over all frequencies. Laplace's G(r) = r gives 1 / r.
        """
        return (y.real.square() + y.imag.square()).sum(2).clamp_min(1e-12).rsqrt()

    def forward(self, waveform: Tensor, doa: Tensor | Sequence[float]) -> Tensor:
        """Separate a batch.

        Args:
            waveform: (..., mics, samples).
            doa: Azimuths in degrees, (..., talkers), for at most as many talkers as there are microphones.

        Returns:
            (..., talkers, samples): each talker as microphone 0 hears them.
        """
        *batch, n_mics, n_samples = waveform.shape
        signals, hop = waveform.reshape(-1, n_mics, n_samples), self.n_fft // 2
        theta = torch.as_tensor(doa, dtype=signals.dtype, device=signals.device).deg2rad()
        theta = theta.expand(*batch, -1).reshape(len(signals), -1)
        level = signals.square().mean((1, 2), keepdim=True).sqrt() / 0.5  # σ² = 40 suits an RMS of 0.5

        window = torch.hamming_window(self.n_fft, dtype=signals.dtype, device=signals.device)
        framing = {"pad": 0, "window": window, "n_fft": self.n_fft, "hop_length": hop, "win_length": self.n_fft}
        padded = nn.functional.pad(signals / level, (0, -n_samples % hop))
        x = torchaudio.functional.spectrogram(padded, power=None, normalized=False, pad_mode="constant", **framing)

        P, eye = self._prior(theta), torch.eye(n_mics, dtype=x.dtype, device=x.device)
        rows = list(eye.expand(len(x), x.shape[2], -1, -1).unbind(2))  # wᴴ of each output, (b, f, m): W starts as I
        for _ in range(self.n_iter):
            # The demixing equation y = W x, and from it the signal energies r.
            phi = self.weights(torch.einsum("bfkm,bmfn->bkfn", torch.stack(rows, 2), x))
            for k in range(n_mics):
                # The weighted covariance matrix V = E[G′(r) / r · x xᴴ], which makes the upper bound.
                V = torch.einsum("bmfn,bjfn->bfmj", x * phi[:, k, None, None], x.conj()) / x.shape[-1]
                # The constrained update w = (W (V + P))⁻¹ eₖ, over all frequencies and items at once.
                D, e = V + P[:, k], eye[:, k, None].expand(*V.shape[:-1], 1)
                w = torch.linalg.solve(torch.stack(rows, 2) @ D, e)
                # The normalisation, to wᴴ (V + P) w = 1.
                rows[k] = (w.mH / (w.mH @ D @ w).real.sqrt())[..., 0, :]

        # The paper leaves the scale open. The first row of W⁻¹ gives each output the one that it has at microphone 0.
        W, n_talkers = torch.stack(rows, 2), theta.shape[1]
        y = torch.einsum("bfk,bfkm,bmfn->bkfn", torch.linalg.inv(W)[:, :, 0], W, x)[:, :n_talkers]
        talkers = torchaudio.functional.inverse_spectrogram(y, n_samples, normalized=False, **framing)
        return (talkers * level).reshape(*batch, -1, n_samples)
