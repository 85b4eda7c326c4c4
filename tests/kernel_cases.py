"""Comparisons of a kernel back end with the reference. Run as a script, they test Triton under its interpreter."""

import sys
import warnings
from dataclasses import replace
from unittest import mock

import torch
from helpers import array_of, degenerate_inputs, error_db, random_spec
from torch.utils._python_dispatch import TorchDispatchMode

import torchgiva as tg
import torchgiva.functional as F
from torchgiva.models.low_band import LowBand
from torchgiva.tensors import lanes
from torchgiva.tensors.algebra import PLAIN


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
    """Counts the tensor operations that would launch a kernel on a GPU."""

    def __init__(self):
        super().__init__()
        self.names, self.inside_kernel = [], False

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if not (self.inside_kernel or operation.is_view or "empty" in operation.__name__):
            self.names.append(operation.__name__)
        return operation(*args, **(kwargs or {}))


def check_launches(device, n_items, n_mics=3, n_frames=8):
    from torchgiva.backends.cuda import mixture as cuda

    prior = tg.priors.null_others(torch.randn(2, n_mics, 17, dtype=torch.complex64, device=device), scale="adaptive")
    mixture = F.prepare(
        random_spec(n_items, n_mics, 17, n_frames, dtype=torch.complex64).to(device), prior, backend="triton"
    )
    state, strength = F.step(mixture, F.initial_state(mixture, 2)), torch.ones(17, device=device)
    present, launches, launch = torch.ones(n_items, 2, dtype=torch.bool, device=device), Launches(), cuda.launch

    def counted(name, *arguments):
        launches.names.append(name)
        launches.inside_kernel = True
        launch(name, *arguments)
        launches.inside_kernel = False

    with launches, mock.patch.object(cuda, "launch", counted):
        F.step(mixture, state, "band", strength=strength, present=present)
    assert launches.names == ["weigh", "where.self", "accumulate", "project", "measure"]


def check_every_kernel(device):
    from torchgiva.backends.cuda.mixture import TritonAlgebra

    check_algebra(TritonAlgebra(), device, 3, 5, 33)
    check_algebra(TritonAlgebra(), device, 2, 1, 3, torch.complex128)
    check_shape("triton", device, 2, 2, 19, 19, "absolute")
    with mock.patch("torchgiva.backends.fused.has_sound_gradient", return_value=True):  # it is slow when interpreted
        check_gradients("triton", device, 3, 2, 17, 7, "adaptive", firsts=[0])
    check_launches(device, 2, n_mics=2, n_frames=3)


def check_more_cases(device):
    for case in [(3, 1, 5, 12, None), (5, 3, 7, 15, "adaptive"), (8, 8, 3, 19, "bin")]:
        check_shape("triton", device, *case)
    check_per_bin("triton", device, ["iss"])
    check_degenerate("triton", device)
    for n_items in (1, 3):
        check_launches(device, n_items)


def hasten_the_interpreter():
    """Most of its time goes to overflow assertions that are off anyway, and to patching Triton again for each call."""
    from triton.runtime import interpreter

    from torchgiva.backends.cuda.mixture import block_sizes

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
