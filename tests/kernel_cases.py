"""Comparisons of a kernel back end with the reference. Run as a script, they test Triton under its interpreter."""

import sys
import warnings
from dataclasses import replace
from unittest import mock

import torch
from helpers import array_of, degenerate_inputs, error_db, random_spec
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchgiva as tg
import torchgiva.functional as F
from torchgiva.backends.operators import OPERATORS
from torchgiva.matrices import lanes
from torchgiva.matrices.algebra import PLAIN
from torchgiva.models.low_band import LowBand
from torchgiva.signal.wpe import Prediction, plain_wpe


def check_shape(backend, device, n_mics, n_rows, n_bins, n_frames, scale, dtype=torch.complex64):
    spec = random_spec(2, n_mics, n_bins, n_frames, dtype=dtype).to(device)
    spec[1, :, :, -3:] = torch.nan
    vectors = torch.randn(n_rows, n_mics, n_bins, dtype=dtype, device=device)
    prior = scale and tg.priors.null_others(vectors, sigma2=10.0, scale=scale)
    models = ["laplace", LowBand(tg.models.Gauss(), 1) if n_bins > 16 else "gauss", "band"]
    settings = {"n_sources": n_rows, "n_iter": 3, "source_model": models, "frames": [n_frames, n_frames - 3]}
    settings |= {"strength": torch.rand(3, n_bins), "diffuse_floor": 1e-3}
    found, expected = (F.iva(spec, prior, backend=name, **settings).sources for name in (backend, "torch"))
    assert error_db(found, expected) < (-70 if dtype == torch.complex64 else -200)


def check_gradients(
    backend, device, n_mics, n_rows, n_bins, n_frames, scale, update="ip", firsts=(0, 1), dtype=torch.complex64
):
    """Of the spectrogram, the prior's vectors and its strength, and of the last two alone."""
    leaves = [
        random_spec(2, n_mics, n_bins, n_frames, dtype=dtype).to(device),
        torch.randn(n_rows, n_mics, n_bins, dtype=dtype, device=device),
        torch.rand(2, n_bins, dtype=dtype.to_real(), device=device),
    ]
    target = torch.randn(2, n_rows, n_bins, n_frames, dtype=dtype, device=device)
    settings = {"n_iter": 2, "source_model": ["laplace", "band"], "frames": [n_frames, n_frames - 3], "update": update}

    def gradients(name, first):
        spec, vectors, strength = given = [leaf.clone().requires_grad_(i >= first) for i, leaf in enumerate(leaves)]
        prior = (
            tg.priors.unit_response(vectors, scale=scale)
            if update == "unit"
            else tg.priors.null_others(vectors, sigma2=3.0, scale=scale)
        )
        chosen = settings | {"update": "ip"} if update == "unit" else settings
        sources = F.iva(
            spec, prior, strength=strength, diffuse_floor=1e-2, sensor_floor=1e-2, backend=name, **chosen
        ).sources
        return torch.autograd.grad((sources * target).real.sum(), given[first:])

    for first in firsts:
        errors = list(map(error_db, gradients(backend, first), gradients("torch", first)))
        assert max(errors) < (-55 if dtype == torch.complex64 else -180), errors


def check_algebra(algebra, device, size, n_columns, n_bins, dtype=torch.complex64):
    """Values and gradients, with broadcasting, a pending conjugation and mixed precision."""
    square, wide, load = leaves = [
        torch.randn(2, 1, size, size, n_bins, dtype=dtype, device=device).requires_grad_(),
        torch.randn(2, n_columns, size, n_bins, dtype=torch.complex64, device=device).requires_grad_(),
        torch.rand(2, 1, 1, 1, n_bins, dtype=dtype.to_real(), device=device).requires_grad_(),
    ]

    def results(own):
        matrix = lanes.matmul(square, lanes.adjoint(square))
        found = [own.matmul(square, lanes.adjoint(wide)), *own.factor(matrix, load + 1)]
        loss = sum((part * (1 + 2j) + 1).abs().square().sum() for part in found)
        return *found, *torch.autograd.grad(loss, leaves)

    errors = list(map(error_db, results(algebra), results(PLAIN)))
    assert max(errors) < -90 and (dtype == torch.complex64 or max(errors[:4]) < -250), errors


def check_per_bin(backend, device, updates=("ip", "iss", "ip2")):
    spec = random_spec(1, 3, 18, 14, dtype=torch.complex64).to(device)
    for update in updates:
        settings = {"n_sources": 2, "n_iter": 2, "source_model": "nmf", "update": update, "diffuse_floor": 1e-3}
        assert error_db(*(F.iva(spec, backend=name, **settings).sources for name in (backend, "torch"))) < -70


def check_degenerate(backend, device):
    batch = degenerate_inputs(3, 90)[1].to(device)
    separators = (
        tg.GuidedIVA(array_of(3), n_fft=30, hop_length=15, n_iter=2, backend=name, postfilter="off")
        for name in (backend, "torch")
    )
    found, expected = (separator.to(device)(batch, [40, 125]) for separator in separators)
    assert ((found - expected).norm(dim=(1, 2)) <= 0.02 * batch.norm(dim=(1, 2))).all()


class Launches(TorchDispatchMode):
    """Lists the operations that would launch a kernel on a GPU. Each of our operators is one."""

    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if not (operation.is_view or "empty" in operation.__name__):
            self.names.append(operation.__name__.removesuffix(".default"))
        return operation(*args, **(kwargs or {}))


def check_launches(device, n_items, n_mics=3, n_frames=8):
    prior = tg.priors.null_others(torch.randn(2, n_mics, 17, dtype=torch.complex64, device=device), scale="adaptive")
    mixture = F.prepare(
        random_spec(n_items, n_mics, 17, n_frames, dtype=torch.complex64).to(device), prior, backend="triton"
    )
    state, strength = F.step(mixture, F.initial_state(mixture, 2)), torch.ones(17, device=device)
    present = torch.ones(n_items, 2, dtype=torch.bool, device=device)
    with Launches() as launches:
        F.step(mixture, state, "band", strength=strength, present=present)
    assert launches.names == ["cuda_weigh", "where.self", "cuda_covariances", "cuda_project", "cuda_power"]


def operator_samples(prefix, device):
    """Small arguments for the operators that both back ends have."""

    def normal(*shape, dtype=torch.complex64):
        return torch.randn(shape, dtype=dtype, device=device)

    def positive(*shape):
        root = normal(*shape[:-3], 2, 3, 17)
        return lanes.matmul(root, lanes.adjoint(root)) + lanes.eye(2, root)

    spec, noise, rows = normal(1, 2, 5, 17), 0.1 * positive(1, 2, 2, 17), normal(1, 2, 2, 17)
    data = spec if prefix == "cuda" else torch.ops.torchgiva.cpu_pack(spec, False)[0]
    weights, per_bin, matrices = (
        torch.rand(1, 2, 2, 5, device=device) + 0.1,
        torch.rand(1, 2, 17, 5, device=device),
        positive(1, 2, 2, 2, 17),
    )
    prior = matrices, torch.rand(17, device=device), True
    parts = spec, normal(1, 3, 5, 17), torch.ones(1, 5, dtype=torch.long, device=device)
    shared = {
        "wpe": (normal(1, 2, 40, 3), torch.tensor([33], device=device), 3, 1, 2, 1e-2, 1e-7, False),
        "power": (data, noise, rows, 5),
        "bin_power": (data, noise, rows, 5),
        "covariances": (data, noise, weights[:, :, :1].clone()),
        "bin_covariances": (data, noise, per_bin),
        "power_backward": (data, rows, weights, True),
        "covariances_backward": (data, weights, matrices, True),
        "matmul": (normal(1, 2, 3, 2, 17), normal(2, 1, 2, 1, 17, dtype=torch.complex128), 2, 2, False),
        "factor": (positive(1, 2, 2, 17), torch.rand(1, 1, 1, 17, device=device)),
    }
    if prefix == "cuda":
        own = {
            "weigh": (weights, per_bin[:, :1, :1].clone(), 17, 17, 2),
            "project": (rows, positive(1, 2, 2, 2, 17), *prior),
        }
    else:
        iteration = data, noise, rows, weights, *prior
        shared |= {
            "measure_parts": (*parts, normal(1, 2, 2, 17), 2, 17, 6, 10),
            "combine_parts": (*parts, torch.rand(3, 1, 2, 5, 10), 2, 17, 6, 10),
        }
        own = {
            "pack": (spec, True),
            "whiten": (data.clone(), noise, 5),
            "apply": (data, rows, 5),
            "iterate": iteration,
            "iterate_backward": (
                *iteration,
                torch.ops.torchgiva.cpu_iterate(*iteration)[0],
                normal(1, 2, 2, 17),
                weights + 1,
                *[True] * 5,
            ),
            "wpe_backward": (*shared["wpe"], normal(1, 2, 40, 3)),
            "analyze": (torch.randn(2, 700), torch.rand(512), 200, 5, 40),
            "synthesize": (spec, rows, torch.rand(512), 200),
        }
    return {f"{prefix}_{name}": arguments for name, arguments in (shared | own).items()}


def check_operator(operator, arguments):
    """Its registration, its vmap rule, and that it gives what its reference gives."""
    if operator.reference is None:
        torch.library.opcheck(operator.overload, arguments)
        return
    found = tree_leaves(operator(*arguments))
    assert max(map(error_db, found, operator.plainly(*arguments))) < -70, operator.name
    is_float = [isinstance(own, torch.Tensor) and own.dtype != torch.long for own in arguments]
    mapped = torch.vmap(lambda first: operator(first, *arguments[1:]))(torch.stack([2 * arguments[0], arguments[0]]))
    assert all(torch.equal(own[1], single) for own, single in zip(tree_leaves(mapped), found, strict=True))
    tracked = [own.clone().requires_grad_() if marked else own for own, marked in zip(arguments, is_float, strict=True)]
    torch.library.opcheck(operator.overload, tracked, atol=1e-3, rtol=1e-3)


def check_operators(device):
    from torchgiva.backends.cuda import dereverb, operators  # noqa: F401

    samples = operator_samples("cuda", device)
    assert samples.keys() == {name for name in OPERATORS if name.startswith("cuda")}
    for name, arguments in samples.items():
        check_operator(OPERATORS[name], arguments)


def check_wpe(device, n_mics, n_frames, how, level=1):
    """Padded, and with a silent bin."""
    from torchgiva.backends.cuda.dereverb import fused_wpe

    spec, counts = (
        random_spec(2, n_mics, 2, n_frames).to(device),
        torch.tensor([n_frames, n_frames // 2], device=device),
    )
    spec[1, :, :, n_frames // 2 :], spec[1, :, 1] = torch.nan, 0
    found = fused_wpe((spec * level).to(torch.complex64), counts, how)
    assert error_db(found.to(spec) / level, plain_wpe(spec, counts, how)) < -60


def check_every_kernel(device):
    from torchgiva.backends.cuda.operators import ALGEBRA

    check_algebra(ALGEBRA, device, 3, 5, 33)
    check_algebra(ALGEBRA, device, 2, 1, 3, torch.complex128)
    check_shape("triton", device, 2, 2, 19, 19, "absolute")
    with mock.patch("torchgiva.backends.fused.has_sound_gradient", return_value=True):  # it is slow when interpreted
        check_gradients("triton", device, 3, 2, 17, 7, "adaptive", firsts=[0])
    check_launches(device, 2, n_mics=2, n_frames=3)
    check_wpe(device, 3, 30, Prediction(taps=2, delay=2, n_iter=2, loading=1e-2))


def check_more_cases(device):
    for case in [(3, 1, 5, 12, None), (5, 3, 7, 15, "adaptive"), (8, 8, 3, 19, "bin")]:
        check_shape("triton", device, *case)
    check_per_bin("triton", device, ["iss"])
    check_degenerate("triton", device)
    check_wpe(device, 2, 20, Prediction(taps=1, n_iter=1), level=1e18)
    for n_items in (1, 3):
        check_launches(device, n_items)


def check_long_wpe(device):
    """Several tiles of the system, and iterations that take a half or a third of the frames."""
    check_wpe(device, 8, 470, Prediction(taps=4, delay=1, n_iter=2, incremental=True))
    with mock.patch("torchgiva.signal.wpe._LONG_FILTER", 1):
        check_wpe(device, 2, 700, Prediction(taps=1, delay=1, n_iter=3, incremental=True))


def hasten_the_interpreter():
    """Most of its time goes to overflow assertions that are off anyway, and to patching Triton again for each call."""
    from triton.runtime import interpreter

    from torchgiva.backends.cuda.operators import block_sizes

    builder, patch_language, patched = interpreter.interpreter_builder, interpreter._patch_lang, set()
    builder.options = replace(builder.options, sanitize_overflow=False)

    def patch_once_per_launch(function):
        if function.__name__ in block_sizes(1, 1):
            patched.clear()
        elif function.__module__ in patched:
            return None
        patched.add(function.__module__)
        return patch_language(function)

    interpreter._patch_lang = patch_once_per_launch


if __name__ == "__main__":
    hasten_the_interpreter()
    warnings.filterwarnings("error", ".*is used instead")
    torch.manual_seed(0)
    globals()[f"check_{sys.argv[2]}"](torch.device(sys.argv[1]))
    print("all agree")
