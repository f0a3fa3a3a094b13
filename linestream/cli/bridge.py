"""`linestream bridge`: carries a running daemon's stream to another system."""

import logging
import math
import re
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import click

from linestream.cli.options import Decorator
from linestream.cli.refusal import fail, refusing
from linestream.cli.target import find_target, key_options, parse_since, since_option
from linestream.output.messages import complain


@click.group(short_help="Carry a daemon's stream to another system.")
def bridge() -> None:
    """Carry a daemon's stream to another system."""


def _option(name: str, metavar: str | None, text: str, **more: Any) -> Decorator:
    """Make an option that can also be set in the environment, which is how a systemd unit is configured."""
    variable = f"LINESTREAM_MQTT_{name.upper().replace('-', '_')}"
    return click.option(
        f"--{name}", metavar=metavar, help=text, envvar=variable, show_envvar=True, show_default=True, **more
    )


@bridge.command(short_help="Publish to an MQTT broker.")
@click.argument("daemon", required=False)
@_option("broker", "URL", "mqtts:// is with TLS.", default="mqtt://127.0.0.1:1883")
@_option("prefix", "TOPIC", "What precedes the daemon's name.", default="linestream")
@_option("interval", "SECONDS", "Send lines and watches at most so often.", default=0.0)
@_option("no-lines", None, "Leave out the whole results.", is_flag=True)
@_option("username", "NAME", "For the broker.")
@_option("password-file", "FILE", "Holds the password; or set LINESTREAM_MQTT_PASSWORD.", type=Path)
@_option("ca-file", "PEM", "Trust this authority, not the system's.", type=Path)
@_option("cert", "PEM", "This client's certificate.", type=Path)
@_option("cert-key", "PEM", "Its key, if that is in another file.", type=Path)
@_option("client-id", "NAME", "For brokers that prescribe one.")
@_option("protocol", None, "MQTT's version.", type=click.Choice(["5", "3.1.1"]), default="5")
@_option("resume-file", "FILE", "Note there what has been sent, and go on from there next time.", type=Path)
@since_option
@key_options
def mqtt(
    daemon: str | None,
    broker: str,
    prefix: str,
    interval: float,
    no_lines: bool,
    username: str | None,
    password_file: Path | None,
    ca_file: Path | None,
    cert: Path | None,
    cert_key: Path | None,
    client_id: str | None,
    protocol: str,
    resume_file: Path | None,
    since: str | None,
    **keys: Any,
) -> None:
    """Publish a daemon's results, watches, events and status to an MQTT broker, as JSON, until stopped.

    DAEMON is its publish address or its config file [default: tcp://127.0.0.1:5556].
    """
    from linestream.daemon.host.logs import log_to_stderr
    from linestream.daemon.host.process import Signals

    with refusing(ValueError):
        if find_spec("paho") is None:
            raise ValueError("the bridge needs paho-mqtt, which is linestream's extra `mqtt`: pip install paho-mqtt")
        from linestream.client.subscriber import Subscriber
        from linestream.mqtt import bridge as mqtt
        from linestream.mqtt.broker import PASSWORD_VARIABLE, Broker, parse_url, read_password, tls_context
        from linestream.mqtt.connection import BrokerError
        from linestream.mqtt.topics import checked_prefix

        host, port, wants_tls = parse_url(broker)
        if not wants_tls and (ca_file or cert or cert_key):
            raise ValueError("certificates apply only with TLS: give --broker mqtts://HOST")
        if (password := read_password(password_file)) and not username:
            raise ValueError(f"{password_file or PASSWORD_VARIABLE}: a password needs a --username")
        if not 0 <= interval < math.inf:
            raise ValueError("--interval: not a number of seconds")
        tls = tls_context(ca_file, cert, cert_key) if wants_tls else None
        destination = Broker(host, port, tls, username, password, client_id, protocol == "5")
        choices = mqtt.Choices(checked_prefix(prefix), interval, not no_lines, resume_file)
        if since is None and resume_file and resume_file.exists():
            since = resume_file.read_text()[:200].strip()
            if not re.fullmatch(r".+:\d+", since):
                raise ValueError(f"{resume_file}: is not a bridge's resume file; name another, or delete it")
        target = find_target(daemon, **keys)
        subscriber = Subscriber(target.publish, since=parse_since(since), key=target.key, daemon_key=target.daemon_key)
    if destination.exposes_password:
        complain("the password crosses the network unencrypted; mqtts:// would protect it")
    signals = Signals(can_reload=False)
    log_to_stderr()
    try:
        with subscriber:
            mqtt.bridge(subscriber, destination, choices, lambda: signals.stop)
    except BrokerError as error:
        logging.shutdown()
        fail(f"{destination}: {error}")
