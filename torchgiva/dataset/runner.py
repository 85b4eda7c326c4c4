"""A resumable run over a dataset."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from torchgiva.blocks import require_block_seconds
from torchgiva.dataset.planning import Job, batches, plan_job
from torchgiva.dataset.reading.corpus import Corpus
from torchgiva.dataset.reading.item import run_defaults
from torchgiva.dataset.results.accounting import Accounts
from torchgiva.dataset.results.catalogue import SPEAKER_SCOPES, Catalogue
from torchgiva.dataset.results.console import Console
from torchgiva.dataset.results.exports import EXPORTS, MANIFEST_NAME, write_manifest
from torchgiva.dataset.results.linking import linked
from torchgiva.dataset.results.resume_log import ResumeLog, begun_revision, digest, is_from_first_release
from torchgiva.dataset.results.row_table import RowTable
from torchgiva.dataset.running.disk_to_disk import WorkerSetup
from torchgiva.dataset.running.ranks import own_shard
from torchgiva.dataset.running.scheduling import ENGINES, run_batches
from torchgiva.diarization.enrolled import Voices
from torchgiva.errors import InputError, require_choice, require_number
from torchgiva.io.output import SAMPLE_FORMATS, require_writable
from torchgiva.meeting.separator_spec import SeparatorSpec
from torchgiva.revisions import REVISIONS
from torchgiva.settings import AUTO, CONTEXT_SECONDS

_ROW_DEFAULTS = ("doa", "elevation", "doa_std", "sources", "mics", "channels", "offset", "duration")
PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Summary:
    """What `separate_dataset` did.

    Attributes:
        done: Items that this run finished.
        skipped: Items that an earlier run had finished.
        failed: Items that failed.
        audio_seconds: Of the items done.
        wall_seconds: That the run took.
        manifest: The list of all results.
        failures: The list of the failed items and their errors, if there are any.
        blind: Of the items done or skipped, those with neither directions nor turns.
        notes: On the columns, files and turns that were not used, and on names that were changed.

    Examples:
        >>> soundfile.write("a.wav", 0.1 * torch.randn(16000, 2).numpy(), 16000)
        >>> summary = tg.dataset.separate_dataset("a.wav", "out", mics="linear:2:0.2", doa=[45, 135], progress=False)
        >>> summary.done, summary.failed, summary.manifest.name
        (1, 0, 'separated.jsonl')
    """

    done: int
    skipped: int
    failed: int
    audio_seconds: float
    wall_seconds: float
    manifest: Path
    failures: Path | None
    blind: int = 0
    notes: tuple[str, ...] = ()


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
    rttm: PathLike | None = None,
    supervisions: PathLike | None = None,
    context: float | None = None,
    speakers: str = "auto",
    rest: bool = False,
    voices: Voices | PathLike | None = None,
) -> Summary:
    """`torchgiva batch` from Python: separate a whole dataset, resuming earlier work.

    Args:
        source: A folder, a glob, a manifest, a Kaldi data folder, or Lhotse recordings or cuts.
        output: The folder for the results.
        mics: A `MicArray`, a file, a device's name, "linear:N:SPACING" or "circular:N:RADIUS".
        doa: Azimuths in degrees, or "auto". A row's own values override this and the next four.
        elevation: Degrees above the x-y plane.
        doa_std: How far the azimuths may be off, in degrees.
        sources: The number of outputs or speakers.
        channels: The microphones' channels, from 0.
        unit: Of the array's lengths: "m", "cm" or "mm".
        settings: Keywords of `GuidedIVA`, such as `RECOGNITION`.
        model: A file that `GuidedIVA.save` wrote.
        block_seconds: The longest block of a long recording.
        sample_format: "float32", "pcm16" or "pcm24".
        exports: Any of "lhotse", "kaldi", "nemo" and "rttm".
        encoding: The code page of a manifest that is not Unicode.
        device: "auto", "cpu", "cuda" or "cuda:N".
        engine: "local" or "ray".
        shard: (i, n), to do every n-th item from item i.
        memory_mb: Per batch.
        overwrite: Whether to redo every item.
        progress: Whether to show a progress bar.
        rttm: A file or folder with who speaks when, or "auto".
        supervisions: Lhotse's supervisions, for a `source` of its recordings.
        context: Seconds that are heard on each side of a row's span. Unset, 5.
        speakers: Where a speaker's name means one person: "auto", "corpus" or "recording". With "voice",
            speakers who are only numbered are linked across the corpus by their voices.
        rest: Whether to write what is in no speaker's track to ID.rest.wav, even if that holds no speech.
        voices: `Voices` or their file. Speakers who are found and recognised get their names.

    Returns:
        What was done. An item that fails is counted there, and listed in its `failures` file.

    Raises:
        InputError: If the source or an option cannot be used, or `output` holds a run with other settings.

    Examples:
        >>> soundfile.write("a.wav", 0.1 * torch.randn(16000, 2).numpy(), 16000)
        >>> separate_dataset("a.wav", "out", mics="linear:2:0.2", doa=[45, 135], progress=False).done
        1
    """
    require_choice("scope of the speakers", speakers, SPEAKER_SCOPES)
    require_choice("engine", engine, ENGINES)
    require_choice("sample format", sample_format, SAMPLE_FORMATS)
    for name in exports:
        require_choice("export", name, EXPORTS)
    if block_seconds is not None:
        require_block_seconds(block_seconds)
    source, output = Path(os.path.abspath(source)), Path(os.path.abspath(output))
    require_writable(output)
    defaults = run_defaults(mics, unit, doa, elevation, doa_std, sources, channels)
    turn_files = [None if path in (None, AUTO) else Path(os.path.abspath(path or "")) for path in (rttm, supervisions)]
    is_old = not (overwrite or rttm or supervisions) and is_from_first_release(output)
    context = (0 if is_old else CONTEXT_SECONDS) if context is None else require_number("context", context, 0, 3600)
    begun = None if overwrite or model is not None else begun_revision(output)
    kept = {"revision": begun} if begun in REVISIONS else {}
    spec = SeparatorSpec(kept | dict(settings or {}), None if model is None else Path(model).absolute())
    described = spec.describe() | {name: digest(getattr(defaults, name)) for name in _ROW_DEFAULTS}
    described |= {"unit": unit, "block_seconds": block_seconds, "sample_format": sample_format, "context": context}
    known = voices if voices is None or isinstance(voices, Voices) else Voices.load(voices)
    described |= {"voices": digest(known.fingerprint())} if known else {}
    shard_number, n_shards, device = own_shard(shard, device, engine)
    memory = None if memory_mb is None else require_number("memory", memory_mb, 0, 1e9) * 2**20
    shard_name = f"-{shard_number}-of-{n_shards}" if n_shards > 1 else ""
    manifest, failures = output / MANIFEST_NAME, output / f"failures{shard_name}.jsonl"
    for given in filter(None, (source, *turn_files)):
        if given in (manifest, failures) or any(output / name in (given, given.parent) for name in exports):
            raise InputError(f"{given} would be overwritten by this run: write to another folder")

    with (
        Corpus(
            source, defaults, unit, encoding, AUTO if rttm == AUTO else turn_files[0], turn_files[1], not is_old
        ) as corpus,
        closing(RowTable()) as table,
    ):
        n_rows, notes = table.add_rows(corpus.rows(output), corpus.source.parent), tuple(corpus.notes())
        if not n_rows:
            raise InputError(
                "; ".join([f"{source} lists no recordings: give a folder of audio, a glob or a manifest", *notes])
            )
        with ResumeLog(output, shard_name, described, overwrite) as stored:
            table.add_records(stored.records())
            report = Console(len(range(shard_number, n_rows, n_shards)), progress)
            for note in notes:
                report.say(f"warning: {note}")
            needs = {"heard": "rttm" in exports, "rest": rest, "voices": speakers == "voice"}
            accounts = Accounts(
                table, stored, report, failures, {name for name, is_needed in needs.items() if is_needed}
            )
            plan = partial(plan_job, block_seconds=block_seconds, context=context)

            def jobs() -> Iterator[Job]:
                for number, row in table.rows(shard_number, n_shards):
                    try:
                        job = accounts.job_for(number, corpus.item(row), overwrite, plan)
                    except (ValueError, OSError) as error:
                        accounts.reject(number, row, error)
                    else:
                        yield from [job] if job else []

            setup = WorkerSetup(
                spec, output, stored.scratch, sample_format, block_seconds, needs["heard"], rest, known, needs["voices"]
            )
            with closing(report), ENGINES[engine](setup, device) as pool:
                for outcome in run_batches(batches(jobs(), pool.memory if memory is None else memory), pool.submitters):
                    accounts.account(outcome)
            with stored.shared_lock:  # the last shard to finish lists them all
                table.add_records(stored.records())
                finished = lambda: filter(stored.is_intact, table.finished())  # noqa: E731
                with closing(
                    Catalogue(linked(finished) if needs["voices"] else finished, output, stored.scratch, speakers)
                ) as catalogue:
                    for write in (write_manifest, *(EXPORTS[name] for name in exports)):
                        write(catalogue)
                    renamed = tuple(catalogue.notes()) if set(exports) - {"rttm"} else ()
            for note in renamed:
                report.say(f"warning: {note}")
    counts = (report.done, report.skipped, report.failed, report.audio_seconds, report.elapsed)
    return Summary(*counts, manifest, failures if report.failed else None, report.blind, notes + renamed)
