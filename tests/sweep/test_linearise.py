import subprocess
import sys

import numpy as np
import pytest
from made_traces import trace

from linestream import Scan, parse_calibration
from linestream.drivers.scan import SweepHints, SweepState
from linestream.processing.linearising import linearised
from linestream.sim_instrument.cavity import Cavity
from linestream.sim_instrument.scenes import laser_modes
from linestream.solver.calibrate.cavity.etalon import calibrate_etalon
from linestream.sweep.linearise import Scale, find_sweep, linearise
from linestream.sweep.sweep import SweepError

SCALE = Scale(1500.0)
THREE = {200.0: 1.0, 500.0: 0.7, 1000.0: 0.5}


def test_valid_sweeps_are_not_flagged_and_their_spacings_are_as_good_as_that_says():
    rng, drive = np.random.default_rng(0), np.linspace(0.01, 0.98, 6000)
    for offset in np.linspace(0, 1, 100):
        cavity = Cavity(offset=offset)
        volts = np.round(cavity.sweep(laser_modes(), drive * cavity.rise_time, rng)[0] * 40) / 40
        sweep = find_sweep(volts, SCALE, period=drive.size / cavity.orders, one_slope=True)
        found = linearise(volts, sweep, SCALE, zero=0)
        assert found.flags == ()
        travel = drive - cavity.nonlinearity * np.sin(np.pi * drive) * (1 + 0.2 * (drive - 0.5))
        true = (travel / np.diff(np.interp(sweep.pairs, np.arange(drive.size), travel)).mean())[sweep.trusted]
        assert np.ptp(found.axis / 1500 - true) < 0.001


def flags_and_errors(orders):
    """For cavities and lasers of many kinds: whether the sweep is flagged, and the true rms error of a spacing."""
    for seed in range(100):
        rng = np.random.default_rng(seed)
        count, finesse, bend, span = (
            rng.integers(2, 6),
            rng.uniform(50, 200),
            rng.uniform(0, 0.06),
            rng.uniform(*orders),
        )
        places = 1500 * (np.arange(count) + rng.uniform(0, 0.7, count)) / count
        modes = dict(zip(places, [1, *rng.uniform(0.2, 0.8, count - 1)], strict=True))
        seconds, volts, _ = trace(modes, finesse, round(8 * span * finesse), seed=seed, orders=span, nonlinearity=bend)
        sweep = find_sweep(volts, SCALE, period=seconds.size / span, one_slope=True)
        drive = seconds[sweep.trusted][::20] / Cavity.rise_time
        true = span * (drive - bend * np.sin(np.pi * drive) * (1 + 0.2 * (drive - 0.5)))
        error = sweep.orders[sweep.trusted][::20] - true
        errors = (error[:, None] - error)[np.abs(true[:, None] - true) < 0.5]
        yield bool(linearise(volts, sweep, SCALE, zero=0).flags), np.sqrt(np.mean(errors**2))


def test_ramps_as_long_as_the_manual_asks_are_seldom_flagged_whatever_the_laser():
    is_flagged, errors = np.transpose([*flags_and_errors((3, 6))])
    assert is_flagged.sum() <= 1
    assert errors.max() < 0.001


def test_of_short_ramps_those_with_wrong_spacings_are_flagged():
    is_flagged, errors = np.transpose([*flags_and_errors((1.9, 2.4))])
    assert np.sum(errors > 0.001) > 5
    assert errors[is_flagged == 0].max() < 0.002  # two sigmas at the flag's limit


def test_a_lone_line_with_few_repeats_is_flagged():
    values = trace({300.0: 1.0})[1]
    assert linearise(values, find_sweep(values, SCALE, one_slope=True), SCALE, zero=0).flags == ("imprecise_sweep",)


@pytest.mark.parametrize(("samples", "orders"), [(41, 3.2), (60, 6.2), (110, 11.5)])
def test_an_etalon_is_calibrated_on_few_samples(samples, orders):
    nm = np.linspace(1550, 1550 + 0.8 * orders, samples)
    values = 1 / (1 + 6 * np.sin(np.pi * (nm / 0.8 + 0.1)) ** 2)
    calibration = calibrate_etalon([(nm, np.random.default_rng(0).normal(values, 0.005))], 100, "GHz").calibration
    assert (calibration.sweep.period, calibration.response.fwhm) == pytest.approx((0.8, 26.8), rel=0.05)


def test_too_short_a_trace_is_refused_for_its_length():
    with pytest.raises(SweepError, match=r"has 20 valid samples, and needs 24; record more points"):
        find_sweep(np.ones(20), SCALE)


def test_linearising_loads_no_scipy():
    code = "import sys, linestream.sweep.linearise; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize(("modes", "flags"), [({200.0: 1.0, 950.0: 1.0}, ("imprecise_sweep",)), (THREE, ())])
def test_transverse_modes_that_halve_the_period_are_flagged(modes, flags):
    calibration = parse_calibration("response = { shape = 'airy', fsr = 1500, fwhm = 15 }")
    state = SweepState(fsr=1500, unit="MHz", one_slope=True, hints=SweepHints())
    assert linearised(Scan(*trace(modes, orders=4.6)[:2], "s", sweep=state), calibration).flags == flags


def test_a_slope_whose_direction_is_unknown_is_flagged():
    values = trace(THREE, samples=16_000, ramps=(0.01, 1.99), fall_time=0.01)[1]
    assert "may mirror the spectrum" in find_sweep(values, SCALE).warning
