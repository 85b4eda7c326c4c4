"""The Triton kernel that tapers frames and adds them up. It mirrors `signal.stft`."""

import triton.language as tl

from torchgiva.backends.cuda.tiles import item_and_block, kernel


@kernel
def overlap(
    frames: tl.tensor,
    window: tl.tensor,
    summed: tl.tensor,
    n_frames: tl.tensor,
    n_fft: tl.tensor,
    n_hops: tl.tensor,
    n_hop: tl.tensor,
    SAMPLES: tl.constexpr,
) -> None:
    """Some samples of one hop."""
    row, block = item_and_block(n_hop, SAMPLES)
    signal, hop, sample = row // n_hops, row % n_hops, block * SAMPLES + tl.arange(0, SAMPLES)
    total = tl.zeros((SAMPLES,), tl.float32)
    for back in range(tl.cdiv(n_fft, n_hop)):
        frame, place = hop - back, back * n_hop + sample
        inside = (sample < n_hop) & (place < n_fft) & (frame >= 0) & (frame < n_frames)
        values = tl.load(frames + (signal * n_frames + frame) * n_fft + place, inside, 0.0)
        total += values * tl.load(window + place, inside, 0.0)
    tl.store(summed + row * n_hop + sample, total, sample < n_hop)
