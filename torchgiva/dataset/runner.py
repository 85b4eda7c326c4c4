"""A resumable run over a dataset."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import torch

from torchgiva.dataset.planning import Job, batches
from torchgiva.dataset.reading.item import Item, parse_doa, parse_item, positions_of
from torchgiva.dataset.reading.manifest import read_rows
from torchgiva.dataset.results.accounting import Accounts
from torchgiva.dataset.results.console import Console
from torchgiva.dataset.results.exports import EXPORTS, MANIFEST_NAME, write_manifest
from torchgiva.dataset.results.resume_log import ResumeLog, digest
from torchgiva.dataset.results.row_table import RowTable
from torchgiva.dataset.running.caller_thread import CallerThread
from torchgiva.dataset.running.disk_to_disk import WorkerSetup
from torchgiva.dataset.running.scheduling import ENGINES, default_memory, run_batches
from torchgiva.dataset.running.separator_spec import SeparatorSpec
from torchgiva.errors import InputError, require_choice, require_number
from torchgiva.io.output import SAMPLE_FORMATS
from torchgiva.io.values import parse_angles, parse_channels
from torchgiva.spatial.array import MicArray
from torchgiva.spatial.array_names import parse_array
from torchgiva.spatial.track import Track
from torchgiva.stages.blocks import require_block_seconds

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Summary:
    done: int
    skipped: int  # finished by an earlier run
    failed: int
    audio_seconds: float  # of the items done
    wall_seconds: float
    manifest: Path
    failures: Path | None


def run_defaults(
    mics: Any, unit: str | None, doa: Any, elevation: Any, doa_std: Any, sources: Any, channels: Any
) -> Item:
    """What applies to every row that does not give its own."""
    if mics is not None and not isinstance(mics, MicArray):
        mics = parse_array(os.fspath(mics) if isinstance(mics, os.PathLike) else mics, unit)
    return Item(
        doa=doa if doa is None or isinstance(doa, Track) else parse_doa(doa),
        elevation=None if elevation is None else parse_angles(elevation, "elevation"),
        doa_std=None if doa_std is None else parse_angles(doa_std, "doa_std"),
        sources=None if sources is None else require_number("sources", sources, 1, 64, whole=True),
        mics=None if mics is None else positions_of(mics),
        channels=None if channels is None else parse_channels(channels),
    )


def _own_shard(shard: tuple[int, int] | None, device: str, engine: str) -> tuple[int, int, str]:
    """The shard and device of this process. Under torchrun they follow its rank."""
    if shard is None and engine == "local" and {"RANK", "WORLD_SIZE"} <= os.environ.keys():
        shard = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
        if device in ("auto", "cuda") and (n_gpus := torch.cuda.device_count()):
            device = f"cuda:{int(os.environ.get('LOCAL_RANK', 0)) % n_gpus}"
    number, count = shard or (0, 1)
    if not 0 <= number < count:
        raise InputError(f"the shard is {number}/{count}: give I/N with I from 0 to N − 1")
    return number, count, device


def separate_dataset(
    source: PathLike,
    output: PathLike,
    *,
    mics: Any = None,
    doa: Any = None,
    elevation: Any = None,
    doa_std: Any = None,
    sources: int | None = None,
    channels: Any = None,
    unit: str | None = None,
    settings: Mapping[str, Any] | None = None,
    model: PathLike | None = None,
    block_seconds: float | None = None,
    sample_format: str = "float32",
    exports: Sequence[str] = (),
    encoding: str | None = None,
    device: str = "auto",
    engine: str = "local",
    shard: tuple[int, int] | None = None,
    memory_mb: float | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Summary:
    """`torchgiva batch` from Python: separate a folder, a glob or a manifest into `output`, resuming earlier work.

    `settings` are keywords of `GuidedIVA`, and the other arguments are the command's options. Items that fail are
    counted in the summary and listed in its failures file.
    """
    require_choice("engine", engine, ENGINES)
    require_choice("sample format", sample_format, SAMPLE_FORMATS)
    for name in exports:
        require_choice("export", name, EXPORTS)
    if block_seconds is not None:
        require_block_seconds(block_seconds)
    source, output = Path(os.path.abspath(source)), Path(os.path.abspath(output))
    defaults = run_defaults(mics, unit, doa, elevation, doa_std, sources, channels)
    spec = SeparatorSpec(dict(settings or {}), None if model is None else Path(model).absolute())
    described = spec.describe() | {
        name: digest(value) for name, value in vars(defaults).items() if name not in ("id", "audio")
    }
    described |= {"unit": unit, "block_seconds": block_seconds, "sample_format": sample_format}
    shard_number, n_shards, device = _own_shard(shard, device, engine)
    memory = default_memory(device) if memory_mb is None else require_number("memory", memory_mb, 0, 1e9) * 2**20
    shard_name = f"-{shard_number}-of-{n_shards}" if n_shards > 1 else ""
    manifest, failures = output / MANIFEST_NAME, output / f"failures{shard_name}.jsonl"
    if source in (manifest, failures) or any(source.parent == output / name for name in exports):
        raise InputError(f"{source} would be overwritten by this run: write to another folder")
    named_array = lru_cache(64)(lambda value: parse_array(value, unit, source.parent))

    def read_array(value: Any) -> MicArray:
        return named_array(value) if isinstance(value, str) else parse_array(value, unit)

    with closing(RowTable()) as index:
        n_rows = index.add_rows(read_rows(source, output, encoding), source.parent)
        if not n_rows:
            raise InputError(f"{source} lists no recordings: give a folder of audio, a glob or a manifest")
        with ResumeLog(output, shard_name, described, overwrite) as stored:
            index.add_records(stored.records())
            report = Console(len(range(shard_number, n_rows, n_shards)), progress)
            ledger = Accounts(index, stored, report, failures)

            def jobs() -> Iterator[Job]:
                for number, row in index.rows(shard_number, n_shards):
                    try:
                        if row.error:
                            raise InputError(row.error)
                        folders = (source.parent, Path.cwd()) if row.also_from_cwd else (source.parent,)
                        item = parse_item(row.fields, defaults, folders, row.decimal_comma, read_array)
                        job = ledger.job_for(number, item, block_seconds, overwrite)
                    except (ValueError, OSError) as error:
                        ledger.reject(number, row, error)
                    else:
                        yield from [job] if job else []

            setup = WorkerSetup(spec, output, stored.scratch, sample_format, block_seconds)
            caller = CallerThread()
            with closing(report), ENGINES[engine](setup, device, caller) as submitters:
                for outcome in run_batches(batches(jobs(), memory), submitters, caller):
                    ledger.account(outcome)
            with stored.shared_lock:  # the last shard to finish lists them all
                index.add_records(stored.records())
                for write in (write_manifest, *(EXPORTS[name] for name in exports)):
                    write(lambda: filter(stored.is_intact, index.finished()), output, stored.scratch, index)
    counts = (report.done, report.skipped, report.failed)
    return Summary(*counts, report.audio_seconds, report.elapsed, manifest, failures if report.failed else None)
