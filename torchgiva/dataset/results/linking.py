"""One id for each person of a corpus, by their voice."""

from collections.abc import Iterator

import numpy as np

from torchgiva.dataset.results.catalogue import Records
from torchgiva.dataset.results.row_table import Record
from torchgiva.diarization.enrolled import THRESHOLD

_PER_TENFOLD = 0.06  # by which a match has to be better among ten times as many people


def linked(records: Records) -> Records:
    """The same records, with the speakers who have a vector under "voices" renamed to person0, person1 and so on."""
    sums, names = list[np.ndarray](), dict[tuple[str, str], str]()
    for record in records():
        vectors = {speaker: np.array(own) for speaker, own in record.get("voices", {}).items()}
        known = np.array(sums).reshape(len(sums), -1 if sums else 0)
        known, taken = known / np.linalg.norm(known, axis=1, keepdims=True), list[int]()
        likeness = {
            speaker: known @ vector if sums and vector.size else np.zeros(0) for speaker, vector in vectors.items()
        }
        least = THRESHOLD + _PER_TENFOLD * max(0, np.log10(len(sums) / 5 + 1e-9))
        for speaker in sorted(vectors, key=lambda speaker: -likeness[speaker].max(initial=0)):
            if not vectors[speaker].size:  # too brief to be known again
                continue
            offers = np.where(np.isin(range(len(likeness[speaker])), taken), -1, likeness[speaker])
            taken.append(person := int(offers.argmax()) if offers.max(initial=-1) >= least else len(sums))
            sums[person : person + 1] = [vectors[speaker] + sum(sums[person : person + 1])]
            names[record["id"], speaker] = f"person{person}"

    def renamed() -> Iterator[Record]:
        for record in records():
            for turn in (entry["turn"] for entry in record["outputs"] if "turn" in entry):
                old, turn["speaker"] = turn["speaker"], names.get((record["id"], turn["speaker"]), turn["speaker"])
                if turn["id"].startswith(f"{old}-"):
                    turn["id"] = turn["speaker"] + turn["id"].removeprefix(old)
            yield record

    return renamed
