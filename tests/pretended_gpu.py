"""A pretended GPU that computes on the CPU. It needs PyTorch's CUDA build, and changes the process for good.

Its tensors report another device. Mixing devices and `.numpy()` raise as on CUDA, and waits for the host are counted.
The Triton operators give their references' results. Run as a script, it makes one of the checks at the end.
"""

import multiprocessing
import sys
import tempfile
import threading
import warnings
from collections import Counter
from contextlib import nullcontext
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import soundfile
import torch
from helpers import RATE, array_of, error_db, spoken, write_audio
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

import torchgiva as tg
from torchgiva import backends
from torchgiva.backends.operators import OPERATORS
from torchgiva.cli import commands
from torchgiva.cli.paths import conversation, public_paths
from torchgiva.dataset.running import scheduling
from torchgiva.tensors import constants

aten, KEY = torch.ops.aten, torch._C.DispatchKey
WAITING = {"_local_scalar_dense", "nonzero", "masked_select", "_unique2", "unique_dim", "equal", "bincount", "histc"}
WAITING |= {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_pinv", "linalg_lstsq", "is_nonzero"}
# The first has a wrong gradient on CUDA, and Apple's GPUs refuse the others for complex numbers.
AVOIDED, AVOIDED_IF_COMPLEX = {"avg_pool2d_backward"}, {"linalg_vector_norm", "gather"}
state = SimpleNamespace(device=None, waits=Counter())


def wait(why):
    frame = sys._getframe()
    while frame and "/torchgiva/" not in frame.f_code.co_filename:
        frame = frame.f_back
    state.waits[f"{frame and Path(frame.f_code.co_filename).name}:{frame and frame.f_lineno} {why}"] += 1


class OnGpu(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        layout = held.shape, held.stride(), held.storage_offset()
        self = torch.Tensor._make_wrapper_subclass(cls, *layout, dtype=held.dtype, device=state.device)
        torch._C._set_conj(self, held.is_conj()), torch._C._set_neg(self, held.is_neg())
        self.held = held
        return self

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, force=False):
        if not force:
            raise TypeError(f"can't convert {state.device} device type tensor to numpy")
        return self.cpu().numpy(force=True)

    def __repr__(self):
        return f"OnGpu({self.held})"

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return dispatch(operation, args, kwargs or {})


class Mode(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return dispatch(operation, args, kwargs or {})


def compute(operation, args, kwargs):
    excluded = torch._C._SetExcludeDispatchKeyGuard
    with excluded(KEY.Conjugate, False), excluded(KEY.Negative, False):
        if not operation.name().startswith("torchgiva::cuda"):
            return operation(*args, **kwargs)
        operator = OPERATORS[operation._opname]
        with excluded(KEY.AutogradFunctionality, False), excluded(KEY.ADInplaceOrView, False), torch.no_grad():
            results = operator.plainly(*args)
        return operator._returned([r.resolve_conj().clone(memory_format=torch.contiguous_format) for r in results])


@cache
def is_composite(operation):
    is_whole = operation.namespace != "aten" or operation in (aten.gru.input, aten.lstm.input)  # they would start cuDNN
    return not is_whole and operation.has_kernel_for_dispatch_key(KEY.CompositeImplicitAutograd)


def check_and_count(name, args, on_host, is_moved, ends_there):
    if name in ("_to_copy", "copy_"):
        source = args[name == "copy_"]
        if isinstance(source, OnGpu) != ends_there and source.numel():
            wait("to the device" if ends_there else "to the host")
    elif name in ("index", "index_put_", "index_put", "_index_put_impl_") and isinstance(args[0], OnGpu):
        for index in (index for index in args[1] if index is not None):
            if index.dtype == torch.bool or not isinstance(index, OnGpu):
                wait("index")
        assert name == "index" or not args[2].ndim or isinstance(args[2], OnGpu), "index_put mixes devices"
    elif not is_moved and name != "_has_compatible_shallow_copy_type":
        assert not any(t.ndim or (t is args[0] and name.endswith("_")) for t in on_host), f"{name} mixes devices"
    assert name not in AVOIDED and not (name in AVOIDED_IF_COMPLEX and args[0].is_complex()), f"{name} is used"
    if name in WAITING:
        wait(name)


def dispatch(operation, args, kwargs):
    name, target = operation._opname, kwargs.get("device") or next((a for a in args if type(a) is torch.device), None)
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    there, here = ([tensor for tensor in tensors if isinstance(tensor, OnGpu) == side] for side in (True, False))
    ends_there = target.type == state.device.type if target is not None else bool(there)
    if not (there or ends_there):
        return operation(*args, **kwargs)
    assert not multiprocessing.parent_process(), "CUDA does not work in a forked process"
    if is_composite(operation):  # in inference mode
        with Mode():
            return operation._op_dk(KEY.CompositeImplicitAutograd, *args, **kwargs)
    ends_there = isinstance(args[0], OnGpu) if name == "copy_" else ends_there
    check_and_count(name, args, here, target is not None, ends_there)
    kwargs = kwargs | ({"device": torch.device("cpu")} if target else {})
    result = compute(operation, *tree_map_only(OnGpu, lambda tensor: tensor.held, (args, kwargs)))
    known = {id(tensor.held): tensor for tensor in there}

    def wrapped(held):
        if id(held) in known and operation._schema.is_mutable:
            if held.shape != known[id(held)].shape:  # squeeze_, or an `out` that grew
                with torch._C._DisableTorchDispatch():
                    known[id(held)].data = OnGpu(held)
            return known[id(held)]
        with torch.inference_mode(args[0].is_inference()) if operation.is_view else nullcontext():
            return OnGpu(held)

    return tree_map_only(torch.Tensor, wrapped, result) if ends_there else result


def pretend(with_gradients):
    """Autograd would ask CUDA's driver for its streams, so gradients get a device of another name."""
    torch._C._ensureCUDADeviceGuardSet()
    if with_gradients:
        torch.lazy = torch.cpu  # checkpoints look for it
        backends.KERNELS["triton"] = *backends.KERNELS["triton"][:2], "lazy"
    state.device = torch.device("lazy:0" if with_gradients else "cuda:1")
    torch.__future__.set_overwrite_module_params_on_conversion(True)
    answers = {"_lazy_init": None, "current_stream": "stream", "device_count": 2, "current_device": 0}
    answers |= {"is_current_stream_capturing": False, "get_device_properties": SimpleNamespace(total_memory=40 << 30)}
    vars(torch.cuda).update({name: lambda *_, value=value, **__: value for name, value in answers.items()})
    torch.cuda.device = lambda _: nullcontext()
    constants._is_recorded = lambda like: False  # it takes any subclass for a trace
    lstm = lambda *args: dispatch(aten.lstm.input, args, {})  # noqa: E731  Autograd would take it apart for cuDNN
    torch.nn.modules.rnn._VF = SimpleNamespace(lstm=lstm, gru=torch.gru)
    run = threading.Thread.run

    def run_in_mode(thread):
        torch._C._set_only_lift_cpu_tensors(True)
        with Mode():
            run(thread)

    threading.Thread.run = run_in_mode
    torch._C._set_only_lift_cpu_tensors(True)
    torch.autograd.set_multithreading_enabled(False)


def compare_paths(of_gradients):
    expected = public_paths(torch.device("cpu"))
    expected = {name: call() for name, call in expected.items() if name.startswith("gradient") == of_gradients}
    pretend(of_gradients)
    with Mode():
        calls = public_paths(state.device)
        errors = {name: error_db(calls[name]().cpu() + 1e-30, wanted) for name, wanted in expected.items()}
    # Where rounding moves a value across a ReLU's kink, the gradient jumps.
    assert all(error < (-40 if of_gradients else -45) for error in errors.values()), errors


def check_forward():
    compare_paths(False)


def check_backward():
    compare_paths(True)


def check_commands():
    folder = Path(tempfile.mkdtemp())
    audio, array = write_audio(folder / "in/a.wav", conversation()[1]), ("--mics", "circular:4:0.05")
    lines = [
        ("separate", audio),
        ("separate", audio, *array, "--doa", "auto", "--block-seconds", 4),
        ("separate", audio, *array, "--track", "auto"),
        ("batch", audio, *array, "--doa", "40,160", "--export", "rttm"),
        ("batch", audio, *array, "--doa", "auto", "--sources", 2),
        ("batch", audio, "--rttm", "auto", "--preset", "recognition"),
    ]

    def written(device):
        for number, line in enumerate(lines):
            words = *line, "--device", device, "-o", folder / device / str(number)
            commands(list(map(str, words)), standalone_mode=False)
        commands(["locate", str(audio), *array, "--device", device], standalone_mode=False)
        return [torch.tensor(soundfile.read(path)[0]) for path in sorted((folder / device).rglob("*.wav"))]

    expected = written("cpu")
    pretend(False)
    scheduling.count_workers = lambda: 2  # on any machine, processes then decode and write
    with Mode():
        found = written("cuda:1")
    assert len(expected) >= 10 and max(error_db(*pair) for pair in zip(found, expected, strict=True)) < -45


def waits_of(call):
    """Of a second call: the first also checks the kernels and makes constants."""
    call()
    state.waits.clear()
    call()
    return state.waits.copy()


def check_waits():
    mics, seconds = array_of(4), 60
    gates = (torch.arange(seconds * RATE) // (3 * RATE // 2) % 2 == torch.arange(2)[:, None]).float()
    mixture = spoken(mics, [40, 160], seconds, gates)[0]
    pretend(False)
    with Mode():
        audio, separator = mixture.to(state.device), tg.GuidedIVA(mics, check_values=False)
        doa, clip = audio.new_tensor([40, 160]), audio[:, : 3 * RATE]
        moved = tg.GuidedIVA(mics, check_values=False).to(state.device)
        for cues in ((doa,), (doa[:1],), ()):
            assert waits_of(lambda cues=cues: moved(clip, *cues)) == {}, state.waits
        free, batch = (
            tg.GuidedIVA(None, check_values=False, **tg.RECOGNITION).to(state.device),
            torch.stack([clip, clip]),
        )
        ragged = {"activity": audio.new_ones(2, 4), "n_mics": [2, 4], "n_talkers": [1, 2]}
        assert waits_of(lambda: free(batch, **ragged)) == {}, state.waits
        assert waits_of(lambda: separator(clip, doa)).total() <= 8, state.waits  # its array and its prior
        assert waits_of(lambda: tg.separate(audio, RATE, **tg.RECOGNITION)).total() <= 30, state.waits
    print(state.waits.total(), "waits in a minute of 40 turns", state.waits)


def check_without_triton():
    sys.modules["triton"] = None
    pretend(False)
    with Mode(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        paths = public_paths(state.device)
        paths["recognition"](), paths["default"]()
    assert ["pip install triton" in str(warning.message) for warning in caught] == [True], caught


if __name__ == "__main__":
    warnings.filterwarnings("error", ".*is used instead")
    globals()[f"check_{sys.argv[1]}"]()
    print("all agree")
