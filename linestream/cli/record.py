"""`linestream record`: saves raw scans from an instrument, such as those of a lamp to calibrate on."""

import sys
from pathlib import Path

import click

from linestream.cli.options import config_argument
from linestream.cli.refusal import FAILED, refusing
from linestream.output.messages import complain
from linestream.output.progress import ProgressLine


@click.command(short_help="Print raw scans from an instrument as CSV.")
@config_argument
@click.option("--scans", type=click.IntRange(1, 1000), default=5, show_default=True, metavar="N", help="How many.")
def record(config: Path, scans: int) -> None:
    """Print raw scans from a config's instrument as CSV. Stop or pause its daemon first."""
    from linestream.batch.recording import take_scans
    from linestream.daemon.config.loading import ConfigError, load_config
    from linestream.drivers.driver import DriverConfigError, InstrumentError, close_driver
    from linestream.output.scan_table import print_scans

    with refusing(ConfigError):
        loaded = load_config(config)
        if loaded.watches_folder:
            raise ConfigError(f"{config}: its scans are files already; use them as they are")
        driver = loaded.make_driver()

    def note(message: object) -> None:
        complain(f"{config}: {loaded.instrument.without_secrets(message)}")

    try:
        with ProgressLine("recording", scans) as progress:
            taken = take_scans(driver, scans, note, progress)
    except (InstrumentError, DriverConfigError) as error:
        note(f"instrument: {error}")
        sys.exit(FAILED)
    finally:
        if failure := close_driver(driver):
            note(f"instrument: {failure}")
    if len(taken) < scans:
        note(f"the source ended after {len(taken)} of {scans} scans")
    print_scans(taken, [f"scan {number + 1}" for number in range(len(taken))])
