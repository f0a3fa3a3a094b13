"""What must not change the answer, and what must hold for any input."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from synthetic import AXIS, PROFILES, column, noisy, solver, spectrum

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=25)


@st.composite
def scans(draw):
    gaps = draw(st.lists(st.floats(0.8, 9), min_size=1, max_size=6))
    intensities = draw(st.lists(st.floats(100, 1e4), min_size=len(gaps), max_size=len(gaps)))
    return np.round(noisy(200 + spectrum(2 + np.cumsum(gaps), intensities), 3, draw(st.integers(0, 999))))


def assert_same(result, expected, stretch=1.0, shift=0.0, gain=1.0):
    assert [line.flags for line in result.lines] == [line.flags for line in expected.lines]
    for name, scale, offset in (("position", stretch, shift), ("intensity", stretch * gain, 0)):
        sigma = column(expected, f"{name}_sigma")
        assert np.all(abs((column(result, name) - offset) / scale - column(expected, name)) < 0.05 * sigma)
        assert column(result, f"{name}_sigma") / scale == pytest.approx(sigma, rel=0.02)


@seeded
@given(scans(), st.sampled_from([1e-9, 7.0, 3e12]), st.sampled_from([1e-21, 1e-12, 1e9]), st.booleans())
def test_units_do_not_matter(scan, stretch, gain, stated):
    def solve(stretch, shift, gain):
        detector = f"noise = {3 * gain}" * stated
        axis = shift + stretch * AXIS
        return solver(axis, fwhm=stretch, detector=detector, background="smooth").solve(gain * scan)

    assert_same(solve(stretch, 500 * stretch, gain), solve(1.0, 0, 1.0), stretch, 500 * stretch, gain)


@seeded
@given(scans(), st.sampled_from([np.uint16, np.int32, np.float32, list]))
def test_sample_type_and_direction_do_not_matter(scan, kind):
    expected = solver(detector="").solve(scan)
    values = scan.tolist() if kind is list else scan.astype(kind)
    result = solver(AXIS[::-1], detector="").solve(values[::-1])
    assert result.lines == expected.lines
    assert np.array_equal(result.fit[::-1], expected.fit)


@seeded
@given(scans(), st.floats(-1e6, 1e6))
def test_an_offset_moves_only_the_background(scan, offset):
    solve = solver(detector="noise = 3").solve
    assert_same(solve(scan + offset), solve(scan))


def test_integer_axis():
    axis = np.arange(100, 400)
    scan = noisy(spectrum([200.3], 900, axis, 4.0))
    assert solver(axis, fwhm=4).solve(scan).lines == solver(axis.astype(float), fwhm=4.0).solve(scan).lines


@seeded
@given(st.lists(scans(), min_size=2, max_size=4))
def test_each_result_depends_on_its_own_scan_only(batch):
    shared, before = solver(detector=""), np.array(batch)
    with ThreadPoolExecutor(2) as threads:
        together = [result.lines for result in threads.map(shared.solve, batch)]
    assert together == [solver(detector="").solve(scan).lines for scan in batch]
    assert np.array_equal(batch, before)


@settings(seeded, max_examples=150)
@given(
    arrays(float, 64, elements=st.floats(-1e100, 1e100) | st.floats(-9, 9) | st.just(np.nan) | st.just(np.inf)),
    st.sampled_from([*PROFILES, "airy"]),
    st.sampled_from(["", "noise = 1", "noise = 0\nshot = 1\nsaturation = 5"]),
    st.sampled_from(["constant", "smooth"]),
    st.sampled_from([0, 0.03]),
)
def test_any_samples_give_a_finite_sorted_result(values, shape, detector, background, tolerance):
    keys = {"fsr": 25.0} if shape == "airy" else {}
    built = solver(
        np.arange(64), shape=shape, fwhm=3, detector=detector, background=background, tolerance=tolerance, **keys
    )
    result = built.solve(values)
    json.dumps(result.as_dict(), allow_nan=False)
    assert np.all(np.diff(column(result, "position")) >= 0)
    assert all(min(line.intensity, line.intensity_sigma, line.position_sigma) > 0 for line in result.lines)
