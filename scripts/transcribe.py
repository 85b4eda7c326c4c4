"""Who said what in a recording. This calls `torchgiva transcribe`, which has more options."""

from pathlib import Path

import click

from torchgiva.cli import main as torchgiva


@click.command(help=__doc__)
@click.argument("recording", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("-o", "--output", type=click.Path(path_type=Path), default="out/transcripts", show_default=True)
@click.option("--speakers", type=int, help="How many there are, if you know.")
@click.option("--model", default="openai/whisper-base", show_default=True)
@click.option("--language", default="auto", show_default=True, help="Such as en or spanish. auto detects it.")
def main(recording: Path, output: Path, speakers: int | None, model: str, language: str) -> None:
    options = [f"--output={output}", f"--recognizer={model}", f"--language={language}"]
    torchgiva(["transcribe", *options, *([f"--sources={speakers}"] if speakers else []), "--", str(recording)])


if __name__ == "__main__":
    main()
