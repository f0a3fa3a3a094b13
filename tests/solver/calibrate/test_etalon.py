import numpy as np
import pytest
from made_lamps import sweep

from linestream.solver.calibrate.cavity.etalon import calibrate_etalon
from linestream.solver.calibrate.scans.exposures import LampError
from linestream.solver.calibration.axis import corrected
from linestream.solver.solver import Solver

THREE_MODES = [(0.2, 0.5), (0.35, 1), (0.5, 0.6)]


@pytest.mark.parametrize(
    ("modes", "settings"),
    [
        ([(0.2, 1)], {}),
        ([(0.2, 1)], {"finesse": 5}),
        (THREE_MODES, {"finesse": 300, "samples": 60_000}),
        (THREE_MODES, {"bend": (0.15, 0.05), "noise": 0.02}),
        ([(0.2, 1), (0.7, 0.85)], {}),
        ([(0.2, 1), (0.66, 1)], {}),
    ],
    ids=["one line", "low finesse", "high finesse", "very bent", "half an order apart", "equal, nearly half apart"],
)
def test_repeats_give_the_finesse_and_linearise_the_sweep(modes, settings):
    time, values, phase = sweep(modes, **settings)
    calibration = calibrate_etalon([(time, values)], 1500).calibration
    assert 1500 / calibration.response.fwhm == pytest.approx(settings.get("finesse", 40), rel=0.01)
    among_repeats = (phase > 0.2) & (phase < 4.2)
    assert np.ptp((corrected(time, calibration.axis.correction) / 1500 - phase)[among_repeats]) < 0.001


def test_the_solver_then_reports_each_mode_once():
    time, values, _ = sweep(THREE_MODES)
    calibration = calibrate_etalon([(time, values)], 1500).calibration
    lines = Solver(calibration, time).solve(sweep(THREE_MODES, seed=1)[1]).lines
    assert [line.position for line in lines] == pytest.approx([300, 525, 750], abs=1)


def test_a_trace_without_repeats_is_refused():
    with pytest.raises(LampError, match="span more than one FSR"):
        calibrate_etalon([sweep(THREE_MODES[:2], orders=0.9)[:2]], 1500)
