"""Lhotse's entries whose sound is in no file as it is: perturbed, mixed, or in a Shar archive.

Lhotse loads each once, and the sound is kept as a WAV file in a `store`. From then on it is an ordinary entry.
"""

import hashlib
import os
from collections.abc import Callable, Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import soundfile

from torchgiva.errors import InputError
from torchgiva.io.atomic import atomic_path
from torchgiva.io.audio import native_path

Entry = dict[str, Any]
_SHARDS = {"cuts": "cuts.*.jsonl*", "recording": "recording.*.tar"}


def _lhotse(module: str = "") -> Any:
    try:
        return import_module(f"lhotse{module}")
    except ImportError as error:
        raise InputError("only Lhotse can load this entry's sound: install torchgiva's 'lhotse' extra") from error


def _stamps(part: Any) -> Iterator[Any]:
    """Of every file that an entry names, however deep. Lhotse would also run a command or fetch an address."""
    if isinstance(part, dict) and "source" in part:
        if part.get("type") != "file" or not os.path.isfile(part["source"]):
            raise InputError("a source is no file here, and is never fetched or run: save it to a file first")
        yield os.path.getsize(part["source"]), os.path.getmtime(part["source"])
    for child in part.values() if isinstance(part, dict) else part if isinstance(part, list) else ():
        yield from _stamps(child)


def _stored(store: Path, key: Any, load: Callable[[], Any], channels: list[int] | None = None) -> Entry:
    """The fields of a recording. `load` gives one of Lhotse's recordings or cuts."""
    if not (path := store / f"{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}.wav").exists():
        try:
            audio, rate = (loaded := load()).load_audio(), loaded.sampling_rate
        except InputError:
            raise
        except Exception as error:  # its readers raise all kinds
            raise InputError(f"Lhotse cannot load it ({str(error).partition(chr(10))[0][:200]}): mend that") from error
        with atomic_path(path) as partial:
            soundfile.write(native_path(partial), audio.T, rate, "FLOAT", format="RF64")
    channels = channels or list(range(soundfile.info(native_path(path)).channels))
    return {"sources": [{"type": "file", "channels": channels, "source": str(path)}], "channel_ids": channels}


def _on_its_own(cut: Any, store: Path, key: Any) -> Entry:
    recording = {"id": cut.id} | _stored(store, key, lambda: cut)
    supervisions = [supervision.to_dict() for supervision in cut.supervisions]
    span = {"type": "MultiCut", "id": cut.id, "start": 0, "duration": cut.duration, "channel": recording["channel_ids"]}
    return span | {"recording": recording, "supervisions": supervisions, "custom": vars(cut).get("custom")}


def in_files(entry: Entry, store: Path) -> Entry:
    """A perturbed recording is stored whole, so that its cuts keep the sound around them."""
    if entry.get("type") == "MixedCut":
        key = repr(entry), list(_stamps(entry))
        return _on_its_own(_lhotse(".cut.set").deserialize_cut(dict(entry)), store, key)
    recording = entry.get("recording") if "type" in entry else entry
    if not (isinstance(recording, dict) and recording.get("transforms")):
        return entry
    key = repr(recording), list(_stamps(recording))
    loaded = _lhotse().Recording.from_dict(dict(recording))
    plain = recording | {"transforms": None} | _stored(store, key, lambda: loaded, loaded.channel_ids)
    return entry | {"recording": plain} if "type" in entry else plain


def is_shar(folder: Path) -> bool:
    return all(any(folder.glob(pattern)) for pattern in _SHARDS.values())


def shar_entries(folder: Path, store: Path) -> Iterator[Entry | InputError]:
    fields = {name: sorted(map(str, folder.glob(pattern))) for name, pattern in _SHARDS.items()}
    archive = hashlib.sha256(repr([(path, os.path.getmtime(path)) for path in fields["recording"]]).encode()).digest()
    try:
        for cut in _lhotse().CutSet.from_shar(fields):
            try:
                list(_stamps(cut.recording.to_dict().get("transforms")))
                yield _on_its_own(cut, store, (archive, cut.id))
            except InputError as error:
                yield error
    except (OSError, InputError):
        raise
    except Exception as error:
        raise InputError(f"Lhotse cannot read the archive {folder} ({error!r}): write it again") from error
