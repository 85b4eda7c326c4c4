"""`torchgiva report`."""

from pathlib import Path

import click

from torchgiva.cli.options import PATH
from torchgiva.errors import printable


@click.command()
@click.argument("folder", metavar="DIR", type=PATH)
def report(folder: Path) -> None:
    """Write DIR/report.html, a page for checking by ear what separate, transcribe or batch wrote to DIR.

    It opens from the disk in any browser, and needs no server and no network.
    """
    from torchgiva.report.page import write_report

    click.echo(printable(str(write_report(folder))))
