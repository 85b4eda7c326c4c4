"""Batches whose items differ in their numbers of channels and talkers. Those that are alike are separated together."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgiva.errors import InputError
from torchgiva.inputs.waveform import as_float, require_finite
from torchgiva.signal.level import clear_padding
from torchgiva.spatial.array import as_real_tensor
from torchgiva.tensors.shapes import flatten_batch, rows_of

_PER_TALKER = ("doa", "elevation", "doa_std")


class Alike(NamedTuple):
    """Some items of a batch, without the channels and the talkers that only pad them."""

    items: list[int]
    waveform: Tensor  # (items, mics, samples)
    lengths: Tensor | None
    given: dict[str, Any]  # the other keywords of `GuidedIVA.separate`
    n_talkers: int | None


def _counts(values: Any, name: str, shape: torch.Size, least: int, most: int) -> list[int]:
    """They decide the shapes of the work, so the host has to know them."""
    counts = flatten_batch(torch.as_tensor(values, device="cpu"), shape, 0, name).tolist()
    if not all(least <= count <= most and count % 1 == 0 for count in counts):
        raise InputError(f"{name} must be whole numbers from {least} to {most}, one for each item")
    return list(map(int, counts))


def _flat_cues(given: dict[str, Any], shape: torch.Size) -> dict[str, Tensor]:
    """Those that have a row for each talker, as (batch, talkers, ...)."""
    if named := [name for name in ("start", "ref_mics") if given[name] is not None]:
        raise InputError(f"{named[0]} does not go with n_mics or n_talkers: separate items of one shape together")
    cues = {name: as_real_tensor(given[name], name) for name in _PER_TALKER if given[name] is not None}
    flat = {name: flatten_batch(cue, shape, 1, name) for name, cue in cues.items() if cue.ndim}
    for name in (name for name in ("steering", "activity") if given[name] is not None):
        cue = torch.as_tensor(given[name])
        flat[name] = flatten_batch(cue, shape, 2 + (name == "steering" or cue.ndim == len(shape) + 3), name)
    return flat


def alike_items(
    waveform: Any, lengths: Any, given: dict[str, Any], n_mics: Any, n_talkers: Any, check_values: bool
) -> tuple[list[Alike], torch.Size, int | None]:
    """Also the batch's shape, and the number of talkers that the cues are padded to."""
    signal = as_float(waveform)
    if signal.ndim < 2 or not signal.numel():
        raise InputError(f"the waveform has shape {tuple(signal.shape)}: pass (..., mics, samples)")
    shape, most_mics = signal.shape[:-2], signal.shape[-2]
    signal, cues = signal.reshape(-1, *signal.shape[-2:]), _flat_cues(given, shape)
    n_rows = next((cues[name].shape[1] for name in ("doa", "steering", "activity") if name in cues), None)
    mics = _counts(most_mics if n_mics is None else n_mics, "n_mics", shape, 1, most_mics)
    talkers: Sequence[int | None] = [None] * len(mics)
    if n_talkers is not None:
        talkers = _counts(n_talkers, "n_talkers", shape, 0, n_rows or most_mics)
    if lengths is not None:
        lengths = flatten_batch(torch.as_tensor(lengths), shape, 0, "lengths")
    if check_values:  # here, so that the message has the item's own number
        is_own = torch.arange(most_mics, device="cpu") < torch.tensor(mics, device="cpu")[:, None]
        own = signal.detach().where(is_own[..., None].to(signal.device), 0)
        require_finite(clear_padding(own, None if lengths is None else lengths.to(own.device)), shape, "the waveform")
    groups: dict[tuple[int, int | None], list[int]] = {}
    for item, sizes in enumerate(zip(mics, talkers, strict=True)):
        groups.setdefault(sizes, []).append(item)

    def alike(items: list[int], mics: int, talkers: int | None) -> Alike:
        own = {name: rows_of(cue[:, :talkers], items) for name, cue in cues.items()}
        own |= {"steering": own["steering"][:, :, :mics]} if "steering" in own else {}
        sound = rows_of(signal[:, :mics], items)
        return Alike(items, sound, None if lengths is None else rows_of(lengths, items), given | own, talkers)

    return [alike(items, *sizes) for sizes, items in groups.items()], shape, n_rows


def reassembled(parts: Sequence[Tensor | None], groups: Sequence[Alike], least: Sequence[int] = ()) -> Tensor | None:
    """The groups' results in the batch's order, padded with zeros, and to at `least` such sizes for an item."""
    if not (known := [part for part in parts if part is not None]):
        return None
    sizes = [max(sizes) for sizes in zip(*(part.shape[1:] for part in known), least or known[0].shape[1:], strict=True)]
    rows: dict[int, Tensor] = {}
    for part, group in zip(parts, groups, strict=True):
        part = known[0].new_zeros(len(group.items), *sizes) if part is None else part
        missing = (size - own for size, own in zip(sizes[::-1], part.shape[:0:-1], strict=True))
        rows |= dict(zip(group.items, pad(part, [n for count in missing for n in (0, count)]), strict=True))
    return torch.stack([rows[item] for item in range(len(rows))])
