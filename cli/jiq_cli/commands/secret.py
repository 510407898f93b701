"""`jiq secret`."""

from pathlib import Path

import click

from jiq_cli.output import note


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...", type=click.Path())
def command(files: tuple[str, ...]) -> None:
    """Write a new random secret to each FILE, readable by you alone.

    It serves as a --secret-file or an --admin-token-file. A file that exists is kept as it is.
    """
    from jiq_common.net.control.secret import create_secret

    for file in files:
        existed = Path(file).exists()
        create_secret(file)
        note(f"kept the secret in {file}" if existed else f"wrote a new secret to {file}")
