"""A series of scans, solved with memory."""

import numpy as np
import pytest
from synthetic import assert_lines, column, noisy, solver, spectrum

from linestream.solver.memory import Memory

AXIS = np.arange(0, 160, 0.2)
BRIGHT = np.arange(10, 150, 20.3)
SETTINGS = {
    "defaults": {"background": "smooth", "detector": "", "tolerance": 0.03},
    "exact": {"detector": "noise = 1"},
}
RARE = "[solver]\nfalse_alarm = 1e-4"


@pytest.fixture(params=SETTINGS)
def settings(request):
    return SETTINGS[request.param]


def scan(positions, intensities, seed, sigma=1.0):
    return noisy(20 + spectrum(positions, intensities, AXIS), sigma, seed)


def series(scans, remembered=50, **settings):
    built, memory = solver(AXIS, **settings), Memory(remembered)
    return [built.solve(values, memory=memory) for values in scans]


def has(result, position):
    return any(abs(line.position - position) < 0.6 for line in result.lines)


def test_a_line_that_one_scan_often_misses_is_nearly_always_reported_with_true_errors(settings):
    scans = [scan([*BRIGHT, 61], [*[500] * 7, 2.5], seed) for seed in range(100)]
    assert np.mean([has(result, 61) for result in series(scans, 0, **settings)]) < 0.75
    later = series(scans, **settings)[30:]
    found = [line for result in later for line in result.lines if abs(line.position - 61) < 0.6]
    assert len(found) >= 0.95 * len(later)
    assert 0.7 < np.sqrt(np.mean([((line.intensity - 2.5) / line.intensity_sigma) ** 2 for line in found])) < 1.3
    assert sum(len(result.lines) for result in later) - len(found) <= 7 * len(later) + 7


@pytest.mark.parametrize(
    "change",
    [
        lambda x, z: (x[:-1], z[:-1]),
        lambda x, z: (np.sort([*x, 61]), [*z, 500]),
        lambda x, z: (x + 1.3 * (x > 130), z),
        lambda x, z: (x + 0.3, z),
        lambda x, z: (x + 5, z),
        lambda x, z: (x, z * np.where(x > 130, 0.2, 1.3)),
        lambda x, z: (x, z * 30),
    ],
    ids=["goes out", "appears", "hops", "drifts", "all jump", "flickers", "longer exposure"],
)
def test_a_change_is_right_in_that_very_scan(change, settings):
    before = BRIGHT, np.full(7, 500.0)
    after = change(*before)
    results = series([scan(*(before if seed < 12 else after), seed) for seed in range(15)], more=RARE, **settings)
    for result in results[12:]:
        assert_lines(result, *after)


@pytest.mark.parametrize("sigma", [0.3, 3])
def test_a_change_of_the_noise_is_noticed_at_once(sigma):
    scans = [scan(BRIGHT, 500, seed, sigma if seed == 10 else 1) for seed in range(11)]
    last = series(scans, more=RARE, **SETTINGS["defaults"])[-1]
    assert_lines(last, BRIGHT, 500)
    assert last.noise == pytest.approx(sigma, rel=0.15)


def test_every_number_comes_from_its_own_scan(settings):
    scans = [scan(BRIGHT + 0.01 * seed, 500 + 10 * seed, seed) for seed in range(10)]
    remembered, alone = (series(scans, memory, **settings)[-1] for memory in (50, 0))
    for name in ("position", "intensity"):
        assert np.all(abs(column(remembered, name) - column(alone, name)) < 0.3 * column(alone, f"{name}_sigma"))
        assert column(remembered, f"{name}_sigma") == pytest.approx(column(alone, f"{name}_sigma"), rel=0.15)


def test_a_series_repeats_and_forgetting_starts_it_again(settings):
    scans = [scan(BRIGHT, 500, seed) for seed in range(6)]
    built, memory = solver(AXIS, **settings), Memory()
    first = [built.solve(values, memory=memory).lines for values in scans]
    assert built.solve(scans[3]).lines == solver(AXIS, **settings).solve(scans[3]).lines
    memory.forget()
    assert [built.solve(values, memory=memory).lines for values in scans] == first
    assert solver(AXIS, **settings).solve(scans[0], memory=memory).lines == first[0]


def test_damaged_scans_do_not_spoil_those_that_follow(settings):
    scans = [scan(BRIGHT, 500, seed) for seed in range(8)]
    scans[2][:] = np.nan
    scans[4][333] += 300
    scans[5][140:160] = np.nan
    results = series(scans, more=RARE, **settings)
    assert results[2].flags == ("no_data",)
    for result in results[3], results[4], results[6], results[7]:
        assert_lines(result, BRIGHT, 500)


def test_a_strict_rate_of_false_alarms_outlasts_the_renewal_of_the_weights(settings):
    scans = [scan([*BRIGHT, 61], [*[500] * 7, 2.0 * (seed % 30 == 29)], seed) for seed in range(300)]
    results = series(scans, 16, **settings, more="[solver]\nfalse_alarm = 1e-12")
    assert {len(result.lines) for result in results} == {len(BRIGHT)}


def test_a_close_pair_that_jumps_in_every_scan_gains_no_third_line():
    places = np.random.default_rng(0).uniform(80, 82, 100)
    scans = [scan([40, place, place + 1 / 3], [200, 150, 150], seed) for seed, place in enumerate(places)]
    assert sum(len(result.lines) > 3 for result in series(scans, **SETTINGS["exact"])) <= 1
