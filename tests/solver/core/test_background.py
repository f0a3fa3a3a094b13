import numpy as np
import pytest
from core_bench import AXIS, basis, load, new_core, view
from scipy.interpolate import BSpline

from linestream.solver.core.background.curvature import BEND_ALLOWANCE, Curvature
from linestream.solver.core.background.spline import BAND, MAX_STIFFNESS, MIN_STIFFNESS

LONG = np.linspace(0, 400, 2001)


def bends(signal, sigma):
    """The variance allowed to each third difference, and where that is."""
    background = new_core(LONG).model.background
    interval, out = view(background.interval)[: LONG.size], np.zeros(background.size + BAND)
    count = np.bincount(interval)
    level, centre = (np.bincount(interval, values) / count for values in (signal, view(background.place)))
    Curvature(background.intervals).measure(level, centre, count / sigma**2, out)
    return out[: background.intervals], view(background.knots)[1:-2]


def test_the_basis_is_cubic_b_splines():
    core = new_core()
    size = core.model.background.size
    knots = np.arange(-3, size + 1) * 60 / (size - 3)
    np.testing.assert_allclose(basis(core), BSpline.design_matrix(AXIS, knots, 3, True).toarray(), atol=1e-8)


@pytest.mark.parametrize("model", ["smooth", "constant"])
def test_gram_projection_and_curve(model):
    core, rng = new_core(background=model), np.random.default_rng(0)
    background, dense = core.model.background, basis(core)
    values, weight = rng.normal(size=AXIS.size), rng.uniform(0, 2, AXIS.size)
    load(core, values, weight)
    gram = dense.T @ (weight[:, None] * dense)
    for d in range(min(BAND, background.size)):
        np.testing.assert_allclose(view(background.gram)[d::BAND][: background.size - d], np.diag(gram, d), atol=1e-12)

    background.project(core.scan, 0, AXIS.size)
    view(core.scan.residual)[100:120] += 5
    background.project(core.scan, 100, 120)
    np.testing.assert_allclose(
        background.projection[: background.size], dense.T @ (weight * core.scan.residual), atol=1e-11
    )

    coefficients, out = rng.normal(size=background.size + BAND), np.zeros(AXIS.size)
    background.add_curve(coefficients, 1, 2.0, out, 32, 172)
    np.testing.assert_allclose(out, np.pad(2 * (dense @ coefficients[1:-3])[32:172], (32, 128)), atol=1e-12)


@pytest.mark.parametrize("sample", [1, 7, 150, 155, 294, 299])
def test_a_steps_column_and_the_splines_rise_make_a_unit_jump(sample):
    core = new_core()
    background = core.model.background
    out = np.zeros(AXIS.size)
    low, high = background.step_span(sample)
    background.step_column(sample, out, 0, low, high)
    whole = basis(core)[:, background.rising(sample) :].sum(axis=1)
    whole[low:high] += out[: high - low]
    np.testing.assert_allclose(whole, np.arange(AXIS.size) >= sample, atol=1e-12)


def test_a_parabola_needs_no_bends():
    assert not bends(1 + LONG / 400 - (LONG / 300) ** 2, 1e-3)[0].any()


def test_a_cubic_is_allowed_its_own_third_difference():
    allowed, places = bends(1e-6 * (LONG - 200) ** 3, 1e-7)
    third = 6e-6 * (places[1] - places[0]) ** 3
    # The allowance grows with a stencil's blocks, and the longest that fit have 32 intervals.
    np.testing.assert_allclose(allowed, 32 * BEND_ALLOWANCE * third**2, rtol=0.01)


def test_a_band_makes_the_spline_supple_only_around_itself():
    band = 16.0 ** -(((LONG - 100) / 10) ** 2)
    allowed, places = bends(band + 1e-3 * np.random.default_rng(0).normal(size=LONG.size), 1e-3)
    needed = np.diff(16.0 ** -(((places - 100) / 10) ** 2), 3) ** 2
    assert allowed[abs(places - 100) < 8].min() > needed.mean()
    assert np.median(allowed[places > 200]) < 1e-6 * needed.max()


def envelope(values):
    """The lower envelope, and where it is."""
    core = new_core(LONG)
    load(core, values)
    core.objective.envelope.find(core.model.components)
    background = core.model.background
    knots = view(background.knots)[1:-1]
    return view(core.objective.envelope.level)[: background.intervals], (knots[1:] + knots[:-1]) / 2


@pytest.mark.parametrize("slope", [0.0, 0.001])
@pytest.mark.parametrize("width", [1, 4, 15])
def test_the_envelope_passes_under_a_peak(width, slope):
    level, places = envelope(slope * LONG + 16.0 ** -(((LONG - 200.3) / width) ** 2))
    assert abs(level - slope * places).max() < 0.03


def test_the_envelope_keeps_an_edge():
    level, places = envelope(np.tanh((LONG - 200) / 8))
    assert level == pytest.approx(np.tanh((places - 200) / 8), abs=0.02)


def test_stiffness_is_the_inverse_of_the_allowance_within_its_limits():
    core = new_core()
    load(core, 0.0, 100.0)
    background = core.model.background
    allowed = np.zeros(background.size)
    allowed[[5, 6]] = 1e-3, 1e9
    background.allow(allowed)
    weight = 100 * AXIS.size / (background.size - 3)
    assert view(background.stiffness)[4:7] == pytest.approx(
        [MAX_STIFFNESS * weight, 1e3, MIN_STIFFNESS * weight], rel=0.15
    )
