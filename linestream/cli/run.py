"""`linestream run`: runs the daemon."""

import logging
import os
from pathlib import Path

import click

from linestream.cli.options import config_argument
from linestream.cli.refusal import refusing


@click.command(short_help="Run the daemon.")
@config_argument
def run(config: Path) -> None:
    """Read scans, solve them and publish the lines. SIGHUP reloads; SIGTERM stops."""
    from linestream.daemon.host.logs import log_to_stderr
    from linestream.daemon.host.process import Signals

    # First of all, so that a signal during the imports is not fatal.
    signals = Signals()
    log_to_stderr()

    from linestream.daemon.config.loading import ConfigError, load_config
    from linestream.daemon.service import Service
    from linestream.protocol.sockets import StartError
    from linestream.solver.calibration.schema import CalibrationError

    with refusing(ConfigError, CalibrationError, StartError):
        service = Service(load_config(config))
    status = service.run(signals)
    logging.shutdown()
    # All is closed. A thread may still be inside a solve or a hung driver, which an orderly exit would upset.
    os._exit(status)
