"""The `torchgiva` command. A command imports PyTorch only when it runs, so that `--help` is quick."""

import atexit
import gc
import io
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import click

from torchgiva import __version__
from torchgiva.cli.batch import batch
from torchgiva.cli.bench import bench
from torchgiva.cli.check import check
from torchgiva.cli.demo import demo
from torchgiva.cli.enroll import enroll
from torchgiva.cli.evaluate import evaluate
from torchgiva.cli.locate import locate
from torchgiva.cli.report import report
from torchgiva.cli.separate import separate
from torchgiva.cli.stream import stream
from torchgiva.cli.transcribe import transcribe
from torchgiva.errors import InputError, describe_error, is_out_of_memory, printable
from torchgiva.machine.heap import reuse_freed_memory


@click.group(
    commands=[separate, transcribe, report, enroll, batch, stream, check, locate, evaluate, bench, demo],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__)
def commands() -> None:
    """Separate talkers from a microphone array, in the order you ask for.

    Directions are azimuths in degrees, counter-clockwise from +x, pointing from the array to the talker.
    """


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    click.echo(f"warning: {printable(str(message))}", err=True)


def main(arguments: Sequence[str] | None = None) -> None:
    """Exits with 2 for a mistake in the input, and with 1 if some of the work failed."""
    if arguments is None:  # the process is ours, and searching PyTorch's objects for garbage takes a second of it
        gc.set_threshold(*gc.get_threshold()[:2], 1000)
        atexit.register(gc.freeze)
        reuse_freed_memory()
        if isinstance(sys.stdout, io.TextIOWrapper):  # its code page may lack the letters of a name
            sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            sys.exit(commands.main(arguments, "torchgiva", standalone_mode=False) or 0)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(2)
    except click.Abort:
        message, status = "interrupted", 130
    except click.ClickException as error:
        message, status = " ".join(error.format_message().split()), 2
    except Exception as error:
        if not (isinstance(error, InputError | OSError) or is_out_of_memory(error)):
            raise
        message, status = describe_error(error), 2 if isinstance(error, InputError) else 1
    click.echo(f"error: {printable(message)}", err=True)
    sys.exit(status)
