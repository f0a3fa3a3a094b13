"""`linestream keygen`: makes a CURVE key pair."""

import sys
from pathlib import Path

import click

from linestream.cli.refusal import refusing


@click.command(short_help="Make a key pair, for access from other machines.")
@click.argument("name", type=Path)
def keygen(name: Path) -> None:
    """Write NAME.key and NAME.key_secret for a daemon or a client, and print the public key.

    NAME may have a folder, as in keys/laptop.
    """
    from linestream.protocol.keys import create_key_files

    with refusing(ValueError):
        public_file, secret_file, public = create_key_files(name)
    print(f"Wrote {public_file}, to hand out, and {secret_file}, to keep private.", file=sys.stderr)
    print(public.decode())
