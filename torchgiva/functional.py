"""Stateless functions on spectrograms (..., channel, freq, time).

`iva` runs a whole separation. For your own loop: `prepare`, `initial_state`, `step` as often as you like, `outputs`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgiva.backends import choose_backend, choose_wpe
from torchgiva.core.cost import cost, descend
from torchgiva.core.iteration import State, demixing_matrices, initial_state, step
from torchgiva.core.mixture import Mixture
from torchgiva.core.scale import outputs
from torchgiva.core.whitening import Floors
from torchgiva.errors import InputError, require_choice
from torchgiva.models import ModelChoice, model_per_iteration
from torchgiva.priors import Prior
from torchgiva.priors.start import null_steering
from torchgiva.settings import BACKWARD_MODES
from torchgiva.signal.wpe import Prediction
from torchgiva.spatial.steering import steering_vectors
from torchgiva.tensors.opaque import as_one_operation, is_transformed
from torchgiva.tensors.shapes import flatten_batch, on_own_device
from torchgiva.updates import UpdateRule

__all__ = [
    "Result",
    "State",
    "cost",
    "demixing_matrices",
    "initial_state",
    "iva",
    "null_steering",
    "outputs",
    "prepare",
    "steering_vectors",
    "step",
    "wpe",
]


@dataclass(frozen=True)
class Result:
    """What `iva` returns.

    Attributes:
        sources: (..., sources, freq, time).
        demix: (..., freq, sources, channels), before the scale is restored.
        cost: (..., n_iter + 1): at the start, and after each iteration. None unless it was asked for.
        cost_without_prior: The same without the prior's part.

    Examples:
        >>> result = tg.functional.iva(torch.randn(2, 65, 40, dtype=torch.complex64), n_iter=3, return_cost=True)
        >>> result.sources.shape, result.cost.shape
        (torch.Size([2, 65, 40]), torch.Size([4]))
    """

    sources: Tensor
    demix: Tensor
    cost: Tensor | None
    cost_without_prior: Tensor | None


@on_own_device
def prepare(
    spec: Tensor,
    prior: Prior | None = None,
    *,
    frames: Tensor | None = None,
    backend: str = "auto",
    sensor_floor: float | None = None,
    diffuse_floor: float | None = None,
) -> Mixture:
    """Whiten a spectrogram once, for any number of iterations.

    Args:
        spec: Complex (..., channel, freq, time).
        prior: From `torchgiva.priors`, or None.
        frames: Frames per item of a padded batch, (...,).
        backend: "auto", "torch", "numba" or "triton".
        sensor_floor: White noise that the model assumes, as a share of each bin's power. Unset, the least that the
            precision allows.
        diffuse_floor: The same for noise with the data's own covariance.

    Returns:
        The mixture that the other steps take.

    Raises:
        InputError: If the spectrogram is not complex, is empty or is mono.

    Examples:
        >>> spec = torch.randn(2, 65, 40, dtype=torch.complex64)
        >>> tg.functional.prepare(spec).n_mics
        2
    """
    if spec.dtype not in (torch.complex64, torch.complex128) or spec.ndim < 3 or not spec.numel():
        raise InputError(
            f"the spectrogram is {spec.dtype} of shape {tuple(spec.shape)}: "
            "pass a non-empty complex64 or complex128 tensor (..., channel, freq, time)"
        )
    if spec.shape[-3] < 2:
        raise InputError("the spectrogram is mono: separation needs at least 2 channels, as (..., channel, freq, time)")
    counts = None if frames is None else torch.as_tensor(frames)
    return choose_backend(backend, spec)(spec, counts, prior, Floors(sensor_floor, diffuse_floor))


@on_own_device
def iva(
    spec: Tensor,
    prior: Prior | None = None,
    *,
    n_sources: int | None = None,
    n_iter: int = 30,
    source_model: ModelChoice = "laplace",
    update: str | UpdateRule = "ip",
    strength: float | Tensor = 1.0,
    start: Tensor | None = None,
    normalize_start: bool = False,
    frames: Tensor | None = None,
    activity: Tensor | None = None,
    present: Tensor | None = None,
    scale: str = "inverse",
    ref_mic: int = 0,
    n_outputs: int | None = None,
    return_cost: bool = False,
    backward: str = "unrolled",
    grad_iters: int | None = None,
    backend: str = "auto",
    sensor_floor: float | None = None,
    diffuse_floor: float | None = None,
) -> Result:
    """Independent vector analysis. With `priors.null` it is the paper's Algorithm 1, and with no prior AuxIVA.

    Args:
        spec: Complex (..., channel, freq, time).
        prior: From `torchgiva.priors`, or None.
        n_sources: Unset, the prior's outputs, or one per channel.
        n_iter: Iterations.
        source_model: "laplace", "gauss", "band", "nmf", a module, or a list with one of them per iteration.
        update: "ip", "iss", "ip2" or "gradient".
        strength: Multiplies the prior. A number, (freq,), or (n_iter, freq or 1) for a schedule.
        start: Demixing matrices (..., freq, sources, channels). Unset, the identity.
        normalize_start: Give each of its outputs unit power per bin.
        frames: Frames per item of a padded batch, (...,).
        activity: From 0 (silent) to 1, for the first outputs. (..., sources, time) or (..., sources, freq, time), with
            all of the batch's axes.
        present: Boolean (..., sources). An output marked False models stationary background instead of a talker.
        scale: "inverse" takes the gains from the inverse of W, "least_squares" fits each output alone to the
            microphone, and "none" returns W x.
        ref_mic: The channel that hears the outputs, or one per item, (...,).
        n_outputs: Return only this many of the first sources.
        return_cost: Whether to work out the cost at the start and after each iteration.
        backward: "unrolled", or "checkpoint", which recomputes each iteration in the backward pass.
        grad_iters: Differentiate only this many of the last iterations.
        backend: "auto", "torch", "numba" or "triton".
        sensor_floor: White noise that the model assumes, as a share of each bin's power. Unset, the least that the
            precision allows.
        diffuse_floor: The same for noise with the data's own covariance.

    Returns:
        `sources` (..., sources, freq, time), `demix` (..., freq, sources, channels), `cost` and `cost_without_prior`.

    Raises:
        InputError: If a shape or a choice does not fit.

    Examples:
        >>> spec = torch.randn(2, 65, 40, dtype=torch.complex64)
        >>> tg.functional.iva(spec, n_iter=3).sources.shape
        torch.Size([2, 65, 40])
    """
    if is_transformed():
        return as_one_operation(iva, **locals())
    require_choice("backward", backward, BACKWARD_MODES)
    models = model_per_iteration(source_model, n_iter)
    strengths: list[float | Tensor] = [strength] * n_iter
    if isinstance(strength, Tensor) and strength.ndim == 2:
        if len(strength) != n_iter:
            raise InputError(f"strength has {len(strength)} rows for n_iter={n_iter}: give one per iteration")
        strengths = list(strength.unbind())
    schedule = list(zip(models, strengths, strict=True))

    mixture = prepare(
        spec, prior, frames=frames, backend=backend, sensor_floor=sensor_floor, diffuse_floor=diffuse_floor
    )
    if n_sources is None and prior is not None:
        n_sources = prior.weights.shape[-3]
    state = initial_state(mixture, n_sources, start, normalize=normalize_start)
    loop = {"update": update, "backward": backward, "grad_iters": grad_iters, "activity": activity, "present": present}
    state, costs = descend(mixture, state, schedule, return_cost, **loop)
    sources = outputs(mixture, state, scale=scale, ref_mic=ref_mic, n_outputs=n_outputs)
    return Result(sources, demixing_matrices(mixture, state), *costs)


@on_own_device
def wpe(
    spec: Tensor,
    *,
    taps: int = 10,
    delay: int = 3,
    n_iter: int = 3,
    frames: Tensor | None = None,
    power_floor: float = 1e-4,
    loading: float = 1e-7,
    incremental: bool = True,
    backend: str = "auto",
) -> Tensor:
    """Dereverberate: subtract from each frame what earlier frames predict of it.

    Args:
        spec: Complex (..., channel, freq, time).
        taps: How many frames predict.
        delay: How many frames back they begin.
        n_iter: Iterations.
        frames: Frames per item of a padded batch, (...,).
        power_floor: Added to each frame's power, relative to its mean.
        loading: Added to the correlation's diagonal, relative to its mean.
        incremental: Let each iteration weigh only a third or a half of the frames anew, which saves most of the time.
            It applies from 32 weights per filter (channels · taps), and while each part has 5 frames per weight.
            False is the textbook's iteration.
        backend: "auto", "torch", "numba" or "triton".

    Returns:
        A spectrogram of the same shape and type.

    Raises:
        InputError: If the spectrogram is not complex, or `taps` or `delay` is below 1.

    Examples:
        >>> spec = torch.randn(2, 65, 40, dtype=torch.complex64)
        >>> tg.functional.wpe(spec).shape
        torch.Size([2, 65, 40])
    """
    if is_transformed():
        return as_one_operation(wpe, **locals())
    if not spec.is_complex() or spec.ndim < 3 or min(taps, delay) < 1:
        raise InputError("wpe needs a complex spectrogram (..., channel, freq, time), and taps and delay of at least 1")
    n_frames = spec.shape[-1]
    how = Prediction(int(taps), int(delay), max(int(n_iter), 0), power_floor, loading, bool(incremental))
    counts = (
        torch.full((), n_frames, device=spec.device) if frames is None else torch.as_tensor(frames, device=spec.device)
    )
    counts = flatten_batch(counts, spec.shape[:-3], 0, "frames").long().clamp(1, n_frames)
    flat = spec.reshape(-1, *spec.shape[-3:]).to(torch.promote_types(spec.dtype, torch.complex64))
    return choose_wpe(backend, flat, how)(flat, counts, how).reshape(spec.shape).to(spec.dtype)
