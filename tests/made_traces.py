"""Simulated Fabry–Pérot traces, and the commands that are run on them."""

import json
from dataclasses import replace

import numpy as np
from click.testing import CliRunner

from linestream.cli import app
from linestream.sim_instrument.cavity import Cavity
from linestream.sim_instrument.optics import Width
from linestream.sim_instrument.scenes import laser_modes


def trace(modes, finesse=100, samples=8000, ramps=(0.01, 0.99), seed=0, noise=0.01, **effects):
    """Seconds, detector and monitor over this part of the rising ramp, whose length is 1."""
    cavity = Cavity(**{"drift": 0.0, **effects})
    lines = {"positions": np.array([*modes]), "intensities": np.array([*modes.values()])}
    scene = replace(laser_modes(), **lines, width=Width.constant(1500 / finesse), gain=4000 / finesse, noise=noise)
    seconds = np.linspace(*ramps, samples) * cavity.rise_time
    return seconds, *cavity.sweep(scene, seconds, np.random.default_rng(seed))


def run(*words):
    done = CliRunner().invoke(app, list(map(str, words)))
    assert done.exit_code == 0, done.output
    return done


def save(path, *columns):
    np.savetxt(path, np.column_stack(columns), delimiter=",")
    return path


def solved_by_itself(tmp_path, seconds, values):
    done = run("solve", save(tmp_path / "t.csv", seconds, values), "--fsr", 1500, "--format", "jsonl")
    return json.loads(done.stdout)["lines"], done.stderr


def orders_between(sweep, seconds, rise_time=0.01, fall_time=0.0025, orders=3.6):
    """How far the drive goes from each peak to its repeat, and whether all pairs lie on one slope."""
    times = np.interp(sweep.pairs, np.arange(seconds.size), seconds)
    cycle, phase = np.divmod(times, rise_time + fall_time)
    drive = np.where(phase < rise_time, phase / rise_time, 1 - (phase - rise_time) / fall_time)
    return np.abs(np.diff(drive)).mean() * orders, np.unique(2 * cycle + (phase > rise_time)).size == 1
