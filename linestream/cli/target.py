"""Finds the daemon that a client command names, by an address or by its config file."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import click

from linestream.cli.refusal import BAD_INPUT, FAILED, fail

if TYPE_CHECKING:
    from linestream.client.subscriber import Since

since_option = click.option("--since", metavar="RUN:SEQUENCE", help="Begin after this result, or at the `start`.")


def key_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options that `find_target` takes as keywords."""
    own = click.option("--key", type=Path, metavar="FILE", help="This client's .key_secret file, for CURVE.")
    daemons = click.option("--daemon-key", metavar="KEY", help="The daemon's public key, or its .key file.")
    return own(daemons(command))


class Target(NamedTuple):
    """A bare address stands in both places, since only the daemon knows which of its sockets that is."""

    publish: str
    control: str | None
    key: Path | None
    daemon_key: str | Path | None


def find_target(text: str | None, key: Path | None, daemon_key: str | None) -> Target:
    """Return the daemon's addresses and the keys for it. Raises ValueError."""
    from linestream.protocol.addresses import DEFAULT_CONTROL, DEFAULT_PUBLISH, from_this_machine, normalised

    if text is None:
        return Target(DEFAULT_PUBLISH, DEFAULT_CONTROL, key, daemon_key)
    if "://" in text or (":" in text and not Path(text).exists()):
        return Target(normalised(text), normalised(text), key, daemon_key)
    if not Path(text).exists():
        raise ValueError(f"{text}: no such file; name a daemon by its config, or by an address like {DEFAULT_PUBLISH}")

    from linestream.daemon.config.loading import load_addresses

    stream, own = load_addresses(Path(text))
    control = stream.control and from_this_machine(stream.control)
    return Target(from_this_machine(stream.publish), control, key or own, daemon_key or own)


def parse_since(text: str | None) -> "Since | None":
    """Read the value of --since. Raises ValueError."""
    if text is None:
        return None
    if text == "start":
        return "start"
    run, _, sequence = text.rpartition(":")
    if not (run and sequence.isdecimal()):
        raise ValueError(f"--since: {text!r} is neither RUN:SEQUENCE nor start")
    return run, int(sequence)


@contextmanager
def reporting_failures() -> Iterator[None]:
    """A request that was wrong ends with status 2; silence, or one that could not be met, with 1."""
    from linestream.protocol.requests import ControlError

    try:
        yield
    except TimeoutError as error:
        fail(f"{error}; is the daemon running there, and does it allow this client's key?")
    except ControlError as error:
        was_wrong = error.code.startswith("bad_") or error.code in ("unknown_command", "too_large")
        fail(f"{error.code}: {error}", BAD_INPUT if was_wrong else FAILED)
    except ValueError as error:
        fail(error, BAD_INPUT)
