"""PyTorch's export and trace, and other people's environments."""

import io
import os
import shutil
import subprocess

import pytest
import torch
from helpers import DOA, PAIR, ROOT, array_of, error_db, run_python, scene, slow, spoken

import torchgiva as tg
from torchgiva.matrices.lanes import solve_as_real
from torchgiva.signal.stft import with_real_ends
from torchgiva.tensors.precision import exact_matmul


@pytest.mark.parametrize(
    ("n_mics", "doa", "more"),
    [(2, DOA, {}), slow(2, DOA[:1], {"dereverb": True, "dereverb_taps": 2, "postfilter": "off"})],
)
def test_an_export_gives_the_eager_result_on_new_input(n_mics, doa, more):
    separator, saved = tg.GuidedIVA(array_of(n_mics), n_fft=256, n_iter=1, **more), io.BytesIO()
    mixture, doa = spoken(array_of(n_mics), seconds=1)[0], torch.tensor(doa)
    torch.export.save(torch.export.export(separator, (torch.randn_like(mixture), doa + 30)), saved)
    exported = torch.export.load(io.BytesIO(saved.getvalue())).module()
    assert error_db(exported(mixture, doa), separator(mixture, doa)) < -60


def test_an_export_takes_any_length_and_runs_in_another_process(tmp_path):
    separator, mixture, doa = tg.GuidedIVA(PAIR, n_fft=256, n_iter=2), spoken(seconds=1)[0], torch.tensor(DOA)
    shapes = {1: torch.export.Dim("samples", min=1000)}, None
    torch.export.save(
        torch.export.export(separator, (mixture[:, :5000].clone(), doa), dynamic_shapes=shapes), tmp_path / "p.pt2"
    )
    torch.save((mixture, doa), tmp_path / "x.pt")
    program = f"import os, torch, torchgiva.separator; os.chdir({str(tmp_path)!r}); "
    run_python("-c", program + "torch.save(torch.export.load('p.pt2').module()(*torch.load('x.pt')), 'y.pt')")
    assert error_db(torch.load(tmp_path / "y.pt"), separator(mixture, doa)) < -90


def test_a_complex_system_can_be_solved_as_a_real_one():
    matrices, sides = torch.randn(5, 3, 3, dtype=torch.complex128), torch.randn(5, 3, 2, dtype=torch.complex128)
    assert error_db(solve_as_real(matrices, sides), torch.linalg.solve(matrices, sides)) < -200


@pytest.mark.filterwarnings("ignore")
def test_a_trace_gives_the_eager_result_or_refuses():
    separator, mixture, doa = tg.GuidedIVA(PAIR, n_fft=256, n_iter=2), spoken(seconds=1)[0], torch.tensor(DOA)
    traced = torch.jit.trace(separator, (torch.randn_like(mixture), doa + 30), check_trace=False)
    assert error_db(traced(mixture, doa), separator(mixture, doa)) < -60
    with pytest.raises(torch.jit.Error, match="another shape"):
        traced(mixture[:, :9000], doa)


def test_a_torchaudio_that_cannot_load_changes_nothing(tmp_path):
    (tmp_path / "torchaudio.py").write_text("raise OSError('libcudart.so.13: cannot open shared object file')")
    program = f"import sys; sys.path.insert(0, {str(tmp_path)!r}); import torch, helpers as h; "
    program += f"torch.save(h.tg.GuidedIVA(h.PAIR, **h.SMALL)(h.scene()[0], h.DOA), {str(tmp_path / 'y.pt')!r}); "
    assert run_python("-c", program + "print(h.tg.signal.stft.spectrogram)").strip() == "None"
    assert (
        error_db(
            torch.load(tmp_path / "y.pt"), tg.GuidedIVA(PAIR, n_fft=512, n_iter=8, postfilter="off")(scene()[0], DOA)
        )
        < -90
    )


def test_setup_refuses_an_old_python_and_leaves_nothing(tmp_path):
    (tmp_path / "scripts").mkdir()
    script = shutil.copy(ROOT / "scripts/setup", tmp_path / "scripts")
    done = subprocess.run(script, env=os.environ | {"PYTHON": "false"}, capture_output=True, text=True)
    assert done.returncode == 1 and "3.11 or later" in done.stderr and not (tmp_path / ".venv").exists()


def test_an_inherited_matmul_precision_stays_inherited():
    library, before = torch.backends.mkldnn.matmul, torch.backends.mkldnn.matmul.fp32_precision
    library.fp32_precision, torch.backends.fp32_precision = "none", "tf32"
    try:
        exact_matmul(torch.eye(2), torch.eye(2))
    finally:
        torch.backends.fp32_precision = "none"
    after, library.fp32_precision = library.fp32_precision, before
    assert after == "none"


@pytest.mark.parametrize("n_fft", [8, 9])
def test_only_the_real_bins_lose_their_imaginary_part(n_fft):
    assert with_real_ends(torch.full((5,), 1j), n_fft).imag.tolist() == [0, 1, 1, 1, n_fft % 2]
