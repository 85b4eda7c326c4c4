"""From a recording to a transcript, and the turns that people write by hand."""

import json

import numpy as np
import pytest
import soundfile
from helpers import write_audio
from hypothesis import given
from hypothesis import strategies as st

from torchgiva.cli.demo import CONVERSATION
from torchgiva.io.labels import CUE_LINES, CUE_SECONDS, CUE_WIDTH, cue_lines, read_turns
from torchgiva.transcript.files import cues_of, write_transcript
from torchgiva.transcript.segments import Segment

TINY = "--recognizer", "openai/whisper-tiny"
EVEN = np.linspace(0, 1, 50)


def turns_in(path):
    return [(turn.speaker, turn.start, turn.end) for _, turn in read_turns(path)]


@given(
    st.lists(st.text("abc.會é", min_size=1, max_size=60), min_size=1, max_size=60),
    st.floats(0.2, 25),
    st.sampled_from([None, "Ada", "a very long name " * 4]),
)
def test_cues_can_be_read_and_hold_every_word(words, seconds, speaker):
    cues = list(cues_of(Segment(speaker, 3, 3 + seconds, " ".join(words), EVEN)))
    for cue in cues:
        lines = cue_lines(cue.speaker, cue.text)
        assert (
            len(lines) <= CUE_LINES
            and max(map(len, lines)) <= CUE_WIDTH
            and 0 < cue.end - cue.start <= CUE_SECONDS + 1e-9
        )
    assert "".join(cue.text for cue in cues).replace(" ", "") == "".join(words)


@pytest.mark.parametrize("suffix", ["srt", "vtt"])
def test_our_subtitles_are_turns_again_and_words_stay_text(tmp_path, suffix):
    words = "<b>one</b> --> two & {\\an8} " * 9
    write_transcript([Segment("Ada <Ó> B", 1, 14, words, EVEN), Segment("Ben", 5, 6.5, "yes: no", EVEN)], tmp_path, "m")
    assert sorted(turns_in(tmp_path / f"m.{suffix}")) == [("Ada <Ó> B", 1, 14), ("Ben", 5, 6.5)]
    assert not any(mark in (tmp_path / f"m.{suffix}").read_text() for mark in ("<", "{", "--> two"))


def test_audacitys_labels_and_names_with_spaces(tmp_path):
    (tmp_path / "a.txt").write_text("0,5\t2,25\tFirst Guest\r\n\\\t100.0\t900.0\r\n3.000000\t4.000000\tHost\r\n")
    (tmp_path / "a.rttm").write_text(
        "SPEAKER a 1 0.5 1.75 <NA> <NA> First Guest <NA> <NA>\nSPEAKER a 1 3 1 <NA> <NA> Host <NA> <NA>\n"
    )
    assert turns_in(tmp_path / "a.txt") == turns_in(tmp_path / "a.rttm") == [("First Guest", 0.5, 2.25), ("Host", 3, 4)]
    (tmp_path / "a.rttm").write_text(
        "SPEAKER a 1 0 1 <NA> <NA> Speaker 1 <NA> <NA>\nSPEAKER a 1 1 1 <NA> <NA> Speaker 2 <NA> <NA>\n"
    )
    assert [turn[0] for turn in turns_in(tmp_path / "a.rttm")] == ["Speaker 1", "Speaker 2"]


@pytest.mark.slow
def test_a_recording_becomes_who_said_what_and_a_page(tmp_path, cli):
    status, out, err = cli("transcribe", CONVERSATION, *TINY, "-o", tmp_path)
    assert status == 0 and "Hugging Face" in err.splitlines()[0] and "speaker1: " in out and "morning" in out.lower()
    segments = json.loads((tmp_path / "conversation.seglst.json").read_text())
    assert [own["speaker"] for own in segments] == ["speaker0", "speaker1", "speaker2", "speaker0"]
    assert (
        "morning" in (tmp_path / "report.html").read_text().lower()
        and (tmp_path / "conversation_speaker2.wav").exists()
    )
    (tmp_path / "named.srt").write_text((tmp_path / "conversation.srt").read_text().replace("speaker1", "Ben B"))
    assert "Ben B: " in cli("transcribe", CONVERSATION, *TINY, "--rttm", tmp_path / "named.srt", "-o", tmp_path)[1]


@pytest.mark.slow
@pytest.mark.parametrize("channels", [[0], [0, 0]])
def test_a_mono_file_gets_its_words_and_a_reason(tmp_path, cli, channels):
    import torch

    audio = write_audio(tmp_path / "memo.wav", torch.tensor(soundfile.read(CONVERSATION, 48_000)[0].T[channels]))
    status, out, err = cli("transcribe", audio, *TINY, "--language", "en", "-o", tmp_path / "o")
    assert status == 0 and "morning" in out.lower() and "speaker" not in out and "is mono" in err
    assert "torchgiva transcribe" in cli("separate", audio, "-o", tmp_path / "o")[2]
