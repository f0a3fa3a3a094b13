"""`linestream listen`: prints the results of running daemons."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import count
from typing import TYPE_CHECKING, Any

import click

from linestream.cli.options import events_option, format_option
from linestream.cli.refusal import fail
from linestream.cli.target import find_target, key_options, parse_since, reporting_failures, since_option
from linestream.output.messages import complain, report_losses
from linestream.output.results import Format, ResultPrinter

if TYPE_CHECKING:
    from linestream.client.result import StreamResult
    from linestream.client.subscriber import Subscriber
    from linestream.protocol.messages import Status

_PATIENCE_SECONDS = 3.0


@click.command(short_help="Print a daemon's results as they come.")
@click.argument("daemons", nargs=-1, metavar="[DAEMON]...")
@format_option()
@events_option
@click.option("--scans", type=click.IntRange(1), metavar="N", help="Stop after this many results.")
@since_option
@click.option("--timeout", type=click.FloatRange(0), metavar="SECONDS", help="Fail when no result comes for so long.")
@key_options
def listen(
    daemons: Sequence[str],
    form: Format,
    events: bool,
    scans: int | None,
    since: str | None,
    timeout: float | None,
    **keys: Any,
) -> None:
    """Print each result of one or more daemons as it comes. Losses and restarts are named on standard error.

    Each DAEMON is a publish address or a config file [default: tcp://127.0.0.1:5556].
    """
    from linestream.client.subscriber import Subscriber
    from linestream.protocol.addresses import DEFAULT_PUBLISH

    with reporting_failures(), suppress(KeyboardInterrupt):
        targets = [find_target(daemon, **keys) for daemon in daemons or [DEFAULT_PUBLISH]]
        with Subscriber(
            *(target.publish for target in targets),
            since=parse_since(since),
            key={target.publish: target.key for target in targets if target.key},
            daemon_key={target.publish: target.daemon_key for target in targets if target.daemon_key},
        ) as subscriber:
            printer = ResultPrinter(form, ("instrument", "run", "sequence", "time"), only_events=events)
            was_journaled: dict[str, bool | None] = {}
            for _ in range(scans) if scans else count():
                result = _patiently(subscriber) if timeout is None else _within(subscriber, timeout)
                report_losses(result)
                if was_journaled.get(result.run) and not result.journaled:
                    complain(f"{result.instrument}: from scan {result.sequence}, the journal is behind")
                was_journaled[result.run] = result.journaled
                printer.print(result.as_dict())


def _within(subscriber: "Subscriber", timeout: float) -> "StreamResult":
    """Wait so long for a result, or say why there is none. Raises TimeoutError if not even a status is heard."""
    try:
        return subscriber.receive(timeout)
    except TimeoutError:
        fail(f"no result within {timeout:g} s; {_condition(subscriber.status(timeout=0))}")


def _patiently(subscriber: "Subscriber") -> "StreamResult":
    """Wait for a result, and say why if it takes long."""
    said = ""
    while True:
        with suppress(TimeoutError):
            return subscriber.receive(_PATIENCE_SECONDS)
        try:
            status = subscriber.status(timeout=0)
            news = "" if status.healthy else _condition(status)
        except TimeoutError:
            news = "no daemon is heard; is it running there, and does it allow this client's key?"
        if news and news != said:
            complain(news)
        said = news


def _condition(status: "Status") -> str:
    return "; ".join([f"{status.instrument} is {status.state}", *status.warnings.values()])
