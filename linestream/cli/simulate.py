"""`linestream simulate`: serves an instrument to try a config against, with faults on demand."""

import json
import signal
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from itertools import cycle
from pathlib import Path
from tempfile import TemporaryDirectory

import click

from linestream.cli.refusal import refusing

_SCENES = (
    "seven-lines, co-band, grating, grating-10x, rough, doublet, mercury-argon, neon, helium, sodium, "
    "hydrogen-plasma or diode-laser; in absorption, hot-co, and its raw counts hot-co-sample, hot-co-reference and "
    "hot-co-dark; for a scope, laser-modes, single-mode or misaligned-cavity."
)
_FAULTS = "silence, garbage, cut, late, unplug, flipped-bit, missed-trigger or stale. Repeat it for several in turn."
_EFFECTS = "For a scope: invert, transverse, skew, ringing, hum, short or sidebands. May be repeated."


@click.command(short_help="Serve a simulated instrument.")
@click.argument("driver")
@click.option("--scene", metavar="NAME", help=_SCENES)
@click.option("--effect", "effects", multiple=True, metavar="NAME", help=_EFFECTS)
@click.option("--fault", "faults", multiple=True, metavar="NAME", help=_FAULTS)
@click.option(
    "--every", type=click.FloatRange(0.1, 1e6), default=10, metavar="SECONDS", help="Between faults [default: 10]"
)
@click.option("--port", type=click.IntRange(0, 65535), default=0, help="Loopback port, for VISA; 0 takes a free one.")
@click.option("--seed", type=click.IntRange(0), default=0, metavar="N", help="Seed of the noise.")
def simulate(
    driver: str, scene: str | None, effects: Sequence[str], faults: Sequence[str], every: float, port: int, seed: int
) -> None:
    """Serve the simulated instrument of a driver until stopped, and print a config that reaches it."""
    from linestream.sim_instrument import simulation

    with suppress(KeyboardInterrupt), ExitStack() as stack:
        stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, signal.default_int_handler))
        with refusing(ValueError):
            running = stack.enter_context(simulation.simulate(driver, scene, seed=seed, port=port, effects=effects))
            for name in faults:
                running.check_fault(name)
        calibration = Path(stack.enter_context(TemporaryDirectory(prefix="linestream-"))) / "calibration.toml"
        calibration.write_text(running.calibration)
        truth = "".join(f"#   {position:.7g}, {intensity:.5g}\n" for position, intensity in running.truth)
        print(
            f"# The true lines (position, intensity):\n{truth}"
            f'name = "simulated-{driver}"\ncalibration = {json.dumps(str(calibration), ensure_ascii=False)}\n\n'
            f"{running.instrument_toml}",
            flush=True,
        )
        print("Serving until Ctrl-C. Save the config, and pass it to `linestream run`.", file=sys.stderr)
        for name in cycle(faults or [""]):
            time.sleep(every)
            if name and not running.faults_waiting:
                running.inject(name)
                print(f"fault: {name}", file=sys.stderr)
