"""Compile the Triton kernels for NVIDIA GPUs without one, and report their registers and spills."""

import re
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import click
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from torchgiva.backends.cuda.operators import KERNELS, block_sizes
from torchgiva.backends.cuda.tiles import argument_type

COMMON_SIZES = [(2, 2), (3, 3), (4, 2), (4, 4), (6, 3), (8, 2), (8, 4), (8, 8)]  # microphones, rows
VARIANTS: dict[str, list[dict[str, int]]] = {
    "weigh": [{"MODEL": model} for model in range(3)],
    "accumulate": [{"PER_BIN": flag} for flag in (0, 1)],
    "project": [{"HAS_PRIOR": prior, "ADAPTIVE": adaptive} for prior, adaptive in ((0, 0), (1, 0), (1, 1))],
    "measure": [{"PER_BIN": flag} for flag in (0, 1)],
    "measure_backward": [{"WANTS_SPEC": flag} for flag in (0, 1)],
    "accumulate_backward": [{"WANTS_SPEC": flag} for flag in (0, 1)],
    "matmul": [{"DOUBLE": flag} for flag in (0, 1)],
    "factor": [{"HAS_LOAD": flag} for flag in (0, 1)],
    "wpe_subtract": [{"IS_LAST": flag} for flag in (0, 1)],
}


class Usage(NamedTuple):
    kernel: str
    constants: dict[str, int]
    registers: int
    spilled_bytes: int


def resource_usage(cubin: bytes) -> tuple[int, int]:
    """Registers per thread, and bytes of local memory, which is where spills go."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "kernel.cubin"
        path.write_bytes(cubin)
        report = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", path], text=True)
    found = dict(re.findall(r"(REG|STACK|LOCAL):(\d+)", report))
    return int(found["REG"]), int(found["STACK"]) + int(found["LOCAL"])


def compile_all(architecture: int, n_mics: int, n_rows: int) -> Iterator[Usage]:
    for name, sizes in block_sizes(n_mics, n_rows).items():
        kernel = KERNELS[name]
        for variant in VARIANTS.get(name, [{}]):
            constants = sizes | variant
            pointer = "*fp64" if variant.get("DOUBLE") or variant.get("HAS_LOAD") else "*fp32"
            signature = {
                argument: "constexpr" if argument in constants else argument_type(argument, pointer)
                for argument in kernel.arg_names
            }
            source, target = ASTSource(kernel, signature, constants), GPUTarget("cuda", architecture, 32)
            binary = triton.compile(source, target, {"enable_fp_fusion": True})
            yield Usage(name, constants, *resource_usage(binary.asm["cubin"]))


@click.command(help=__doc__)
def main() -> None:
    spilled = 0
    print("| target | mics | rows | most registers | spilled bytes |\n| --- | --- | --- | --- | --- |")
    for architecture in (80, 90):
        for size in COMMON_SIZES:
            usages = list(compile_all(architecture, *size))
            spills = sum(usage.spilled_bytes for usage in usages)
            print(f"| sm_{architecture} | {size[0]} | {size[1]} | {max(u.registers for u in usages)} | {spills} |")
            spilled += spills
    raise SystemExit(1 if spilled else 0)


if __name__ == "__main__":
    main()
