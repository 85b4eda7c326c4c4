"""Train the separator in front of a pretrained CTC recogniser, which stays frozen or learns too."""

from pathlib import Path
from statistics import fmean
from typing import Any

import click
import torch
from support.script_config import load_config
from support.simulation.sounds import find_noises
from support.training import first_ctc
from support.training.asr_batches import Batches
from support.training.asr_loss import RecognitionLoss
from support.training.loop import RANK, recipe_command, stored_settings, train, training_device, without_denormals
from support.training.optimizer import OrthogonalAdam
from support.training.recognizer import Recognizer
from support.training.utterances import find_utterances

import torchgiva as tg
from torchgiva.errors import InputError
from torchgiva.spatial.array_names import parse_array

ARRAYS = ("linear:2:0.2", "circular:4:0.1")
_existing = click.Path(exists=True, path_type=Path)


def front_ends(arrays: list[tg.MicArray], start: Path | None, settings: dict[str, Any]) -> list[tg.GuidedIVA]:
    """One per array, and one for any. They share all that they learn."""
    own: dict[str, Any] = {"learn_postfilter": True, "check_values": False} | (
        {"n_iter": settings["n_iter"]} if settings["n_iter"] else {}
    )
    if start is None:
        first = tg.GuidedIVA(arrays[0], revision=settings["revision"], **own)
    else:
        first = tg.GuidedIVA.load(start, arrays[0], postfilter="neural", **own)
    same: dict[str, Any] = vars(first.settings) | {
        "prior_strength": first.prior_strength,
        "source_model": first.source_model,
    }
    others = [tg.GuidedIVA(array, **same) for array in [*arrays[1:], None]]
    for other in others:
        other.postfilter, other.prior_log_gain = first.postfilter, first.prior_log_gain
    return [first, *others]


@recipe_command
@click.option("--mics", multiple=True, default=ARRAYS, show_default=True, help="An array to simulate. Repeat for more.")
@click.option("--supervisions", type=_existing, help="Lhotse's, if SPEECH lists recordings.")
@click.option("--noise", type=_existing, help="A folder of recorded noises.")
@click.option("--start", type=_existing, help="A model file to go on from.  [default: the default separator]")
def main(
    speech: Path,
    output: Path,
    config: Path | None,
    assignments: list[str],
    mics: list[str],
    supervisions: Path | None,
    noise: Path | None,
    start: Path | None,
) -> None:
    """Train on SPEECH, and write model.pt beside untrained.pt.

    SPEECH is a LibriSpeech-style folder, a Kaldi data folder, or Lhotse's cuts or recordings. Utterances of one channel
    are put in simulated rooms, with other talkers and noise. Those of several are taken as they were recorded.
    """
    is_old = (begun_with := stored_settings(output)) is not None and "recognizer" not in begun_with
    kept = first_ctc.DEFAULTS if is_old else begun_with and {"revision": begun_with["revision"]}
    settings = load_config("train_ctc.yaml", config, assignments, kept)
    if is_old:
        return first_ctc.resume(speech, settings, output)
    torch.manual_seed(settings["seed"])
    try:
        arrays = [parse_array(name, None) for name in mics]
        separators = front_ends(arrays, start, settings)
    except InputError as error:
        raise click.ClickException(str(error)) from error
    utterances = find_utterances(speech, supervisions, settings["seconds"], output)
    noises = find_noises(noise)
    batches = Batches(utterances, arrays, noises, settings["batch_size"], settings["rooms"], settings["utterances"])
    if len(batches.utterances) < len(utterances) and RANK == 0:
        print(f"training on {len(batches.utterances)} of {len(utterances)} utterances: --set utterances=0 takes all")
    recognizer = Recognizer(settings["recognizer"], learns=settings["recognizer_learning_rate"] > 0)
    loss = RecognitionLoss(separators, recognizer, (settings["ctc_weight"], settings["feature_weight"]))
    if RANK == 0 and not (output / "checkpoint.pt").exists():
        separators[0].save(output / "untrained.pt")

    def optimizer(_: Any) -> OrthogonalAdam:
        theirs = [parameter for parameter in recognizer.parameters() if parameter.requires_grad]
        groups = [
            {"params": separators[0].parameters()},
            {"params": theirs, "peak": settings["recognizer_learning_rate"]},
        ]
        return OrthogonalAdam(groups)

    with without_denormals(), training_device() as device:
        train(loss, batches.draw, settings | {"mics": list(mics)}, output, device, optimizer)
    if RANK == 0:
        separators[0].cpu().save(output / "model.pt")
        if loss.trained is not None:
            for part in (recognizer.model, recognizer.extractor, recognizer.tokenizer):
                part.save_pretrained(output / "recognizer")
        if loss.ctc_losses:
            print(f"CTC loss: {fmean(loss.ctc_losses):.3f} per frame, over these {len(loss.ctc_losses)} steps")


if __name__ == "__main__":
    main()
