"""The commands of evaluate.py on losing nobody: real people in conversation, own microphones, and what is left over."""

import json
import re
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import click
import numpy as np
import soundfile
import torch
from scipy.optimize import linear_sum_assignment
from scipy.signal import resample_poly
from torch.nn.functional import avg_pool1d

import torchgiva as tg
from support.evaluation import field_scores as scores
from support.evaluation.recognizers import speaker_errors
from support.evaluation.scenes import require_data
from support.simulation.conversations import SETUPS, Conversation, ConversationMaker, read_meetings
from support.simulation.rooms import SAMPLE_RATE
from support.simulation.sounds import Sounds

_FRAME, _EXCERPT_SECONDS = 512, 10
_COUNTED_SECONDS = 1.5  # someone who says less need not be counted
HARDWARE = ("dead", "far", "copy", "clipped", "stopped", "one channel", "out of step", "unrelated")


class People(NamedTuple):
    name: str
    mixture: np.ndarray  # (mics, samples)
    talkers: tuple[int, int]  # the fewest and the most that are right
    turns: list[tuple[int, float, float]] | None = None
    texts: dict[str, str] | None = None  # by the talker's own channel
    moves: bool = False  # no fixed filter then leads from a track to a microphone


def _excerpt(whole: People, start: int) -> People:
    stop, sound = start + _EXCERPT_SECONDS, whole.mixture[:, start * SAMPLE_RATE :][:, : _EXCERPT_SECONDS * SAMPLE_RATE]
    turns = [
        (k, max(a, start) - start, min(b, stop) - start) for k, a, b in whole.turns or () if a < stop and b > start
    ]
    said = np.bincount([k for k, _, _ in turns], [b - a for _, a, b in turns])
    return People(
        f"{whole.name}-{start}-{stop}", sound, (int((said > _COUNTED_SECONDS).sum()), int((said > 0).sum())), turns
    )


def real_people() -> Iterator[People]:
    """The recordings of the data's `people` folder. One that has turns also comes in excerpts."""
    folder = require_data() / "people"
    for row in json.loads((folder / "people.json").read_text(encoding="utf-8")):
        sound, rate = soundfile.read(folder / f"{row['name']}.flac")
        yield (whole := People(mixture=resample_poly(sound.T, SAMPLE_RATE, rate, axis=1), **row))
        starts = range(0, round(len(sound) / rate), _EXCERPT_SECONDS) if whole.turns else ()
        yield from (_excerpt(whole, start) for start in starts)


@torch.no_grad()
def lost_speech(mixture: np.ndarray, tracks: np.ndarray) -> tuple[float, float]:
    """The seconds of speech that are mostly in no track, and those of all speech.

    It shares no code with the pipeline's own check: the filters are longer, and Silero is its makers' program.
    """
    n_threads = torch.get_num_threads()
    from silero_vad import load_silero_vad

    torch.set_num_threads(n_threads)
    mics, heard = (
        torch.tensor(x[:, 1:] - 0.9 * x[:, :-1]).float() for x in (mixture[:: max(1, len(mixture) // 4)], tracks)
    )
    rest, framing = mics, dict[str, Any](n_fft=2048, hop_length=512, window=torch.hann_window(2048))
    if len(heard):
        own, known = (
            torch.stft(x, return_complex=True, **framing).transpose(0, 1) for x in (mics, heard[:, : mics.shape[1]])
        )
        known = torch.cat([known.roll(lag, -1) for lag in (-1, 0, 1, 3)], 1)
        gram = known @ known.mH
        ridge = 1e-4 * gram.diagonal(dim1=1, dim2=2).real.mean(-1)[:, None, None] + 1e-12
        fitted = torch.linalg.solve(gram + ridge * torch.eye(gram.shape[-1]), known @ own.mH).mH @ known
        rest = torch.istft((own - fitted).transpose(0, 1), length=mics.shape[1], **framing)
    whole, left = (avg_pool1d(avg_pool1d(signal.square(), _FRAME), 9, 1, 4) for signal in (mics, rest))
    chances = load_silero_vad().audio_forward(0.05 * mics / (mics.std(1, keepdim=True) + 1e-9), SAMPLE_RATE)
    is_loud = whole > torch.maximum(0.01 * whole.quantile(0.98, 1), 4 * whole.quantile(0.1, 1))[:, None]
    is_speech = (chances[:, : whole.shape[1]] > 0.5) & is_loud & (whole > 0.5 * whole.amax(0))
    frames = (is_speech & (left > 0.6 * whole)).sum(1).max(), is_speech.any(0).sum()
    return float(frames[0]) * _FRAME / SAMPLE_RATE, float(frames[1]) * _FRAME / SAMPLE_RATE


def separated(mixture: np.ndarray, turns: Any = None, **settings: Any) -> tuple[tg.Speakers, list[str]]:
    """With the kinds of its warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        sound = torch.tensor(mixture).float()
        found = (
            tg.separate(sound, SAMPLE_RATE, **settings)
            if turns is None
            else tg.separate_turns(sound, turns, SAMPLE_RATE, **settings)
        )
    return found, [warning.message.kind for warning in caught or () if isinstance(warning.message, tg.InputWarning)]


def is_right(recording: People, found: tg.Speakers) -> tuple[bool, float]:
    """Whether the count is right, and at most half a second and a tenth of the speech is lost. With those seconds."""
    lost, speech = (0.0, 0.0) if recording.moves else lost_speech(recording.mixture, found.waveform.numpy())
    return recording.talkers[0] <= len(found.names) <= recording.talkers[1] and lost <= 0.5 + 0.1 * speech, lost


def _wrong_characters(recording: People, found: tg.Speakers) -> str:
    """By Whisper small: at each seat's microphone, and on the tracks in their best order."""
    import jiwer
    from transformers import pipeline

    recognize, texts = pipeline("automatic-speech-recognition", "openai/whisper-small"), recording.texts or {}
    prompt = torch.tensor(recognize.tokenizer.get_prompt_ids("以下是普通话的句子。"))  # type: ignore[union-attr]

    def heard(signal: np.ndarray) -> str:
        how = {"language": "zh", "prompt_ids": prompt, "max_new_tokens": 48, "num_beams": 1}
        text = recognize((0.5 * signal / abs(signal).max()).astype(np.float32), generate_kwargs=how)["text"]  # type: ignore[call-overload]
        return "".join(re.findall(r"\w", text.replace("以下是普通话的句子", "")))

    def errors(text: str, guess: str) -> int:
        return round(jiwer.cer(text, guess) * len(text))

    guesses = [heard(track) for track in found.waveform.numpy()] + [""] * len(texts)
    table = np.array([[errors(text, guess) for guess in guesses] for text in texts.values()])
    raw = sum(errors(text, heard(recording.mixture[int(mic)])) for mic, text in texts.items())
    ours, total = table[linear_sum_assignment(table)].sum(), sum(map(len, texts.values()))
    return f"characters wrong: {raw} at each one's microphone and {ours} on the tracks, of {total}"


def _wrong_words(recording: People) -> str:
    """By Whisper base, per speaker: on the tracks that `transcribe` hears, and on the microphones in the same turns."""
    found, texts = separated(recording.mixture, **tg.RECOGNITION)[0], list((recording.texts or {}).values())
    (ours, total), (raw, _) = (
        speaker_errors(texts, found.turns, dict(zip(found.names, signals, strict=True)), "whisper")
        for signals in (found.waveform, recording.mixture[found.ref_mic])
    )
    return f"words wrong: {raw} at each one's microphone and {ours} on the tracks, of {total}"


@click.command()
@click.option("--words", is_flag=True, help="Also count the words, or in the cars the characters, that Whisper misses.")
def people(words: bool) -> None:
    """On real people in conversation: whether everybody gets a track, and what is lost."""
    print("| recording | talkers | tracks | lost, s | right | diarisation error | warnings |\n|" + " --- |" * 7)
    for recording in real_people():
        found, kinds = separated(recording.mixture)
        (right, lost), count = is_right(recording, found), " to ".join(map(str, sorted(set(recording.talkers))))
        error = f"{scores.exact_diarization_error(recording.turns, found.turns):.1f}" if recording.turns else ""
        cells = (
            recording.name,
            count,
            len(found.names),
            f"{lost:.1f}",
            "yes" if right else "no",
            error,
            ", ".join(kinds),
        )
        print("|", " | ".join(map(str, cells)), "|", flush=True)
        if words and recording.texts:
            is_english = all(map(str.isascii, recording.texts.values()))
            print(_wrong_words(recording) if is_english else _wrong_characters(recording, found))


def held_out_maker() -> ConversationMaker:
    """As the classifiers of turns were trained on, but with other voices, noises and meetings' timing."""
    data = require_data()
    return ConversationMaker(Sounds.of_all(data, held_out=True), read_meetings(data / "turns/ami-dev.rttm.gz"))


def best_sdrs(truths: np.ndarray, tracks: np.ndarray, microphone: np.ndarray) -> np.ndarray:
    """In dB, in the best order. A talker whose track is missing or silent gets the microphone."""
    offers = [track for track in tracks if track.std() > 1e-3 * microphone.std()]
    offers += [microphone] * (len(truths) - len(offers))
    table = np.array([[scores.filtered_sdr(truth, track) for track in offers] for truth in truths])
    return table[linear_sum_assignment(table, maximize=True)]


def own_sdrs(scene: Conversation, tracks: np.ndarray) -> np.ndarray:
    """For each who speaks, against their loudest microphone."""
    return best_sdrs(scene.sources[sorted({talker for talker, _, _ in scene.turns})], tracks, scene.mixture[0])


def _drawn(setup: str, seed: int, count: int, seconds: float) -> Iterator[Conversation]:
    maker, style = held_out_maker(), "at once" if seconds < 10 else "meeting"
    scenes = (maker.draw(np.random.default_rng([seed, number]), seconds, style, setup) for number in range(count))
    return (scene for scene in scenes if scene.turns)


@click.command("own-microphones")
@click.option("--scenes", "count", default=30, show_default=True)
@click.option("--seed", default=9, show_default=True)
def own_microphones(count: int, seed: int) -> None:
    """From the sound alone: how many are heard at their loudest microphone, and the SDR in dB beside that one's."""
    print(
        "| set-up | seconds | count right | heard at their own | their microphone | gain | worst scene |\n|"
        + " --- |" * 7
    )
    for setup, seconds in (("cabin", 5), ("podcast", 5), ("cabin", 40), ("podcast", 40)):
        before, after, is_counted, is_own = [], [], [], list[bool]()
        for scene in _drawn(setup, seed, count, seconds):
            found, mics = separated(scene.mixture)[0], [scene.best_mics[k] for k in {turn[0] for turn in scene.turns}]
            before.append(own_sdrs(scene, scene.mixture[mics]).mean())
            after.append(own_sdrs(scene, found.waveform.numpy()).mean())
            is_counted.append(len(found.names) == len(mics))
            is_own += [mic in found.ref_mic for mic in mics]
        cells = f"{sum(is_counted)} of {len(after)}", f"{np.mean(is_own):.0%}", f"{np.mean(before):.1f}"
        gains = scores.paired_gain(after, before), f"{np.subtract(after, before).min():+.1f}"
        print(f"| {setup} | {seconds} |", " | ".join((*cells, *gains)), "|", flush=True)


@click.command()
@click.option("--scenes", "count", default=20, show_default=True)
@click.option("--seed", default=9, show_default=True)
def leftovers(count: int, seed: int) -> None:
    """How often speech is reported as left over: with the true turns, and without those of one who is alone for 2 s."""
    print("| set-up | with all turns | with a talker's left out |\n|" + " --- |" * 3)
    for setup in SETUPS:
        alarms, catches = [], []
        for scene in _drawn(setup, seed, count, 40):
            alarms.append("left over" in separated(scene.mixture, scene.turns)[1])
            last = max(talker for talker, _, _ in scene.turns)
            others = [turn for turn in scene.turns if turn[0] != last]
            times = np.arange(0, 40, 0.1)
            speaks = [sum((a < times) & (times < b) for k, a, b in scene.turns if (k == last) == own) for own in (1, 0)]
            if others and np.sum((speaks[0] > 0) & (speaks[1] == 0)) > 20:
                catches.append("left over" in separated(scene.mixture, others)[1])
        print(f"| {setup} | {sum(alarms)} of {len(alarms)} | {sum(catches)} of {len(catches)} |", flush=True)


COMMANDS = (people, own_microphones, leftovers)
