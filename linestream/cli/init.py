"""`linestream init`: writes a config to start from, or the files for systemd."""

import shlex
from pathlib import Path

import click

from linestream.cli.refusal import refusing


@click.command(short_help="Write a config to start from, or the files for systemd.")
@click.argument("driver", required=False)
@click.argument("config", type=Path, default="linestream.toml")
@click.option("--journal", type=Path, metavar="DIRECTORY", help="The journal's place [default: beside the config]")
@click.option("--systemd", type=Path, metavar="DIRECTORY", help="Copy the units, scripts and example configs there.")
def init(driver: str | None, config: Path, journal: Path | None, systemd: Path | None) -> None:
    """Write a commented config for a driver, to CONFIG [default: linestream.toml]. Nothing is overwritten.

    The DRIVER sim needs no hardware, and module:Class also writes a class to fill in.
    """
    from linestream.drivers.registry import driver_names

    with refusing(ValueError):
        if driver is None and systemd is None:
            raise ValueError(f"name a driver: {', '.join(driver_names())}, or module:Class for your own")
        texts = _starter_files(driver, config, journal) if driver else {}
        _write_all(texts | (_deployment_files(systemd) if systemd else {}))
    if driver:
        name = shlex.quote(str(config))
        print(f"Next: edit it, then `linestream check {name}` and `linestream run {name}`.")


def _starter_files(driver: str, config: Path, journal: Path | None) -> dict[Path, str]:
    import tomllib

    import numpy as np

    from linestream.daemon.config.template import commented_config
    from linestream.drivers.registry import example_table
    from linestream.drivers.user_driver import skeleton
    from linestream.sim_instrument.scenes import make_scene

    if config.is_dir():
        raise ValueError(f"{config} is a folder; name a file, such as {config / 'bench.toml'}")
    table = example_table(driver, config.parent)
    keys = tomllib.loads(table)["instrument"]
    calibration = config.with_name(f"{config.stem}.calibration.toml")
    directory = str(journal.expanduser().absolute()) if journal else f"{config.stem}.journal"
    texts, text = skeleton(driver, config.parent) if ":" in driver else {}, None
    if driver == "sim":
        text = make_scene(keys["scene"]).calibration
    elif driver == "replay" and not (scans := config.parent / keys["files"][0]).exists():
        scene, rng = make_scene("seven-lines"), np.random.default_rng(0)
        rows = np.column_stack([scene.axis, *(scene.draw(rng) for _ in range(5))])
        texts[scans] = "".join(",".join(f"{cell:.6g}" for cell in row) + "\n" for row in rows)
        text = (
            f"# This suits the simulated scans in {scans.name}. For your own: linestream calibrate\n{scene.calibration}"
        )
    # A calibration that is there already is worth more than this one.
    if text and not calibration.exists():
        texts[calibration] = text
    is_calibrated = calibration in texts or calibration.exists()
    commented = commented_config(config.stem, calibration.name, table, directory, is_calibrated=is_calibrated)
    return {config: commented} | texts


def _deployment_files(directory: Path) -> dict[Path, str]:
    from importlib.resources import files

    package = files("linestream.systemd")
    return {
        place / entry.name: entry.read_text(encoding="utf-8")
        for source, place in ((package, directory), (package / "examples", directory / "examples"))
        for entry in sorted(source.iterdir(), key=lambda entry: entry.name)
        if entry.is_file() and not entry.name.endswith(".py")
    }


def _write_all(texts: dict[Path, str]) -> None:
    path = Path()
    try:
        for path in texts:
            if path.exists():
                raise ValueError(f"{path} exists already; move it away or name another")
        for path, text in texts.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch(0o777 if path.suffix == ".sh" else 0o666, exist_ok=False)
            path.write_text(text, encoding="utf-8")
            print(f"Wrote {path}")
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}") from None
