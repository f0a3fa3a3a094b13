"""Defines the options that several commands share."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from linestream.cli.refusal import refusing
from linestream.output.results import Format

Decorator = Callable[[Callable[..., None]], Callable[..., None]]

config_argument = click.argument("config", type=Path)
events_option = click.option("--events", is_flag=True, help="Print only the raising and clearing of alarms.")
log_option = click.option("--log", is_flag=True, help="With --plot: the signal on a logarithmic scale.")
fsr_option = click.option("--fsr", metavar="VALUE", help="A Fabry-Perot's free spectral range, such as 1500 or 1.5GHz.")
sidebands_option = click.option(
    "--sidebands", metavar="SPACING", help="Scale a cavity's sweep by a line's sidebands, such as 20MHz."
)
scheduler_option = click.option(
    "--scheduler", metavar="ADDRESS", help="Solve on the Dask cluster that has this scheduler."
)
jobs_option = click.option(
    "--jobs", "-j", type=click.IntRange(0), default=1, metavar="N", help="Processes to use; 0 is one for each core."
)
memory_option = click.option(
    "--memory",
    type=click.IntRange(0, 1_000_000),
    default=0,
    metavar="N",
    help="Remember about N scans: a steadier list, and faster.",
)
_READ_OPTIONS = (
    click.option("--axis", metavar="COLUMN", help="The axis, by name or number from 1; 'none' counts the samples."),
    click.option("--column", "columns", multiple=True, metavar="COLUMN", help="A column to read; may be repeated."),
    click.option("--layout", metavar="columns|rows", help="Whether each scan is a column or a row."),
    click.option("--scale", metavar="linear|db", help="Whether the values in the file are linear or in decibels."),
    click.option("--delimiter", metavar="CHARACTER", help="What parts the columns: one character, 'tab' or 'space'."),
    click.option("--decimal", metavar=".|,", help="The decimal mark."),
    click.option("--encoding", metavar="NAME", help="The text encoding, such as cp1251."),
    click.option("--skip", default=0, metavar="LINES", help="Lines to pass over at the top of the file."),
    click.option("--invert", is_flag=True, help="The peaks point down: change the sign of the values."),
    click.option("--range", metavar="LOW:HIGH", help="Keep this part of the file's axis; either end may be left out."),
    click.option("--ramp", metavar="COLUMN", help="A ramp monitor; only its longest rising part is kept."),
)


def scan_file(text: str) -> Path:
    """Return the path that an argument names, where "-" stands for standard input."""
    return Path("/dev/stdin" if text == "-" else text)


def format_option(default: Format = Format.table) -> Decorator:
    text = "csv has a row for each line; wide, one for each scan, with the watches."
    return click.option("--format", "form", type=click.Choice(Format), default=default, show_default=True, help=text)


def with_read_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the file reader's options. They reach its parameter `read_options` as one ReadOptions."""

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        from linestream.drivers.formats.options import ReadOptions, ScanFileError, options_from_flags

        with refusing(ScanFileError):
            options = options_from_flags({name: arguments.pop(name) for name in ReadOptions.__struct_fields__})
        command(**arguments, read_options=options)

    return functools.reduce(lambda decorated, option: option(decorated), reversed(_READ_OPTIONS), wrapper)
