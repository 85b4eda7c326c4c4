"""BSS Eval scores, from fast_bss_eval."""

from typing import NamedTuple

import fast_bss_eval
import numpy as np
from numpy.typing import ArrayLike

from torchgiva.errors import InputError

_FILTER_TAPS = 512


class Score(NamedTuple):
    """In dB, per reference, under the best permutation."""

    sdr: np.ndarray
    sir: np.ndarray
    in_order: bool  # whether that permutation is the given order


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
