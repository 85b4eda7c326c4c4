"""Lhotse's recordings and cuts, as rows of our own."""

from typing import Any

from torchgiva.errors import InputError


def is_lhotse(row: dict[str, Any]) -> bool:
    is_recording = isinstance(row.get("sources"), list) and "sampling_rate" in row
    return is_recording or (isinstance(row.get("type"), str) and row["type"].endswith("Cut"))


def from_lhotse(row: dict[str, Any]) -> dict[str, Any]:
    """Directions and the other fields come from `custom`."""
    is_cut = "type" in row
    if is_cut and "recording" not in row:
        raise InputError(f"a {row['type']} has no recording of its own: save its audio first, with save_audios")
    try:
        recording = row["recording"] if is_cut else row
        if recording.get("transforms"):
            raise InputError("the recording has transforms, which only Lhotse applies: save its audio first")
        for source in recording["sources"]:
            if source["type"] != "file":
                raise InputError(
                    f"a source of type {source['type']!r} is never fetched or run: save it to a file first"
                )
        stored = [channel for source in recording["sources"] for channel in source["channels"]]
        wanted = row["channel"] if is_cut else recording.get("channel_ids") or sorted(stored)
        channels = [stored.index(channel) for channel in (wanted if isinstance(wanted, list) else [wanted])]
        fields = {"id": row["id"], "audio": [source["source"] for source in recording["sources"]]}
        if channels != list(range(len(stored))):  # otherwise the run's own choice of channels applies
            fields["channels"] = channels
        if is_cut:
            fields |= {"offset": row["start"], "duration": row["duration"]}
        return (row.get("custom") or {}) | fields
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"not a complete Lhotse entry ({error!r}): write the manifest again with Lhotse") from error
