"""BSS Eval scores, from fast_bss_eval."""

from typing import NamedTuple

import fast_bss_eval
import numpy as np
from numpy.typing import ArrayLike

from torchgiva.errors import InputError

_FILTER_TAPS = 512
_PESQ_SECONDS = 40  # its code has room for 50 utterances, and crashes on more


class Score(NamedTuple):
    """In dB, per reference, under the best permutation."""

    sdr: np.ndarray
    sir: np.ndarray
    in_order: bool  # whether that permutation is the given order


def matched(references: np.ndarray, estimates: np.ndarray) -> list[int]:
    """For each reference, the estimate that suits it best. There may be more of those, as of a blind separation."""
    from scipy.optimize import linear_sum_assignment

    losses = fast_bss_eval.sdr_loss(estimates + 1e-12, references, load_diag=1e-9, clamp_db=100, pairwise=True)
    return linear_sum_assignment(losses)[1].tolist()


def score(references: ArrayLike, estimates: ArrayLike) -> Score:
    """Both are (talkers, samples)."""
    both = [np.asarray(signals, dtype=np.float64) for signals in (references, estimates)]
    if both[0].shape != both[1].shape or both[0].shape[-1] < 2 * _FILTER_TAPS:
        shapes = f"references {both[0].shape} and outputs {both[1].shape}"
        raise InputError(f"{shapes} cannot be compared: give equal counts and lengths, of at least 1024 samples")
    if not all(signals.any(-1).all() for signals in both):
        raise InputError("a reference or an output is silent, so it has no score: leave the item out")
    wanted, found = (signals / np.abs(signals).max(-1, keepdims=True) for signals in both)
    try:
        sdr, sir, _, order = fast_bss_eval.bss_eval_sources(wanted, found, filter_length=_FILTER_TAPS, clamp_db=100)
    except np.linalg.LinAlgError as error:
        raise InputError("the references are copies of one another: give each talker's own signal") from error
    return Score(sdr, sir, order.tolist() == sorted(order.tolist()))


def listening_scores(reference: np.ndarray, estimate: np.ndarray, sample_rate: int) -> dict[str, float | None]:
    """SI-SDR in dB, PESQ and eSTOI of one talker. PESQ is narrow-band at 8 kHz, and None where it finds no speech."""
    try:
        import pesq
        import pystoi
    except ImportError as error:
        raise InputError("PESQ and eSTOI need their libraries: install torchgiva's 'metrics' extra") from error
    from scipy.signal import resample_poly

    rate, mode = (8000, "nb") if sample_rate < 16_000 else (16_000, "wb")
    heard = resample_poly([reference, estimate], rate, sample_rate, axis=1)
    quality = (
        pesq.pesq(rate, *heard, mode, pesq.PesqError.RETURN_VALUES) if heard.shape[1] < _PESQ_SECONDS * rate else -1
    )
    return {
        "si_sdr": float(fast_bss_eval.si_sdr(reference[None], estimate[None], clamp_db=100)[0]),
        "pesq": float(quality) if quality > 0 else None,
        "estoi": float(pystoi.stoi(reference, estimate, sample_rate, extended=True)),
    }
