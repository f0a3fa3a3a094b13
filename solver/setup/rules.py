"""What the core is told of a calibration, beside its shape: the search's settings, and the scan's order and noise."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from linestream.solver.calibration.axis import IndexArray
from linestream.solver.calibration.schema import Calibration, WidthLaw
from linestream.solver.core.noise.estimator import UNKNOWN
from linestream.solver.core.shape.kernel import PIECES_PER_FWHM
from linestream.solver.setup.optics import Tables
from linestream.solver.setup.quality import Limits, limits_for
from linestream.solver.setup.sampling import Sampling, fwhm_count

# In FWHM. Anything wider is background, and so is a feature that leaves little of the scan to show the background.
WIDEST_LINE = 40.0
WIDEST_SHARE_OF_SCAN = 0.1
# With no tolerance a band would have to be exactly a pseudo-Voigt, so a smooth background takes all but the narrowest.
WIDEST_EXACT_LINE = 6.0
# The search knows only roughly what a line with a width of its own looks like, and would split it to match its shape.
MIN_TOLERANCE_FOR_WIDTHS = 0.005
MIN_VOUCHING_PLACES = 5
MAX_VOUCHED_GAP = 0.25  # of the calibrated span


class Rules(NamedTuple):
    tolerance: float
    calibrated_span: tuple[float, float]  # in the core's units
    widest_line: float  # FWHM
    chances: float  # that noise has to imitate a line
    false_alarm: float
    max_lines: int


class Detection(NamedTuple):
    order: IndexArray  # the scan's sample at each place of the core's axis
    hot: NDArray[np.bool_]  # in the scan's own order
    polarity: float  # −1 for absorption
    noise: float  # or UNKNOWN
    shot: float  # or UNKNOWN
    dark: float
    samples_per_bin: int
    limits: Limits


def make_detection(calibration: Calibration, sampling: Sampling, tables: Tables) -> Detection:
    detector = calibration.detector
    noise, shot = (None, None) if detector.adapt else (detector.noise, detector.shot)
    return Detection(
        order=sampling.order,
        hot=sampling.hot,
        polarity=-1.0 if calibration.solver.absorption else 1.0,
        noise=UNKNOWN if noise is None else noise / sampling.samples_per_bin**0.5,
        shot=shot / sampling.samples_per_bin if shot is not None else UNKNOWN if noise is None else 0.0,
        dark=float(detector.dark),
        samples_per_bin=sampling.samples_per_bin,
        limits=limits_for(
            tables.pieces[..., 0], tables.density, calibration.response.tolerance == 0, len(tables.edges) > 0
        ),
    )


def _calibrated_span(calibration: Calibration, sampling: Sampling) -> tuple[float, float]:
    """Where the calibration has measured lines; everywhere, if it states a law."""
    response = calibration.response
    places = [profile.at for profile in response.profiles]
    if len(places) < 2 and isinstance(response.fwhm, WidthLaw) and response.fwhm.table:
        places = [position for position, _ in response.fwhm.table]
    if len(places) < 2 or response.fsr:
        return -1e9, 1e9
    places = sorted(places)
    if len(places) > MIN_VOUCHING_PLACES:  # nothing vouches for an outermost line that stands far from the next
        far = MAX_VOUCHED_GAP * (places[-1] - places[0])
        places = places[places[1] - places[0] > far : len(places) - (places[-1] - places[-2] > far)]
    return (min(places) - sampling.origin) / sampling.unit, (max(places) - sampling.origin) / sampling.unit


def search_tolerance(calibration: Calibration) -> float:
    is_fixed = calibration.solver.focus == "fixed"
    return float(max(calibration.response.tolerance, MIN_TOLERANCE_FOR_WIDTHS * is_fixed))


def _widest_line(calibration: Calibration, length: float) -> float:
    if calibration.background.model == "constant" and not calibration.response.fsr:
        return WIDEST_LINE
    if not search_tolerance(calibration):
        return WIDEST_EXACT_LINE
    return float(np.clip(WIDEST_SHARE_OF_SCAN * length, WIDEST_EXACT_LINE, WIDEST_LINE))


def _chances(tables: Tables, length: float) -> float:
    """Rice's formula for a matched filter's output, with its steepness as far as the sampling resolves that."""
    values = tables.pieces[0, :, 0]
    lag = int(np.clip(PIECES_PER_FWHM / tables.density[tables.x.size // 2], 1, PIECES_PER_FWHM / 4))
    steepness = np.linalg.norm(values[lag:] - values[:-lag]) / np.linalg.norm(values) * PIECES_PER_FWHM / lag
    return float(length * steepness / (2 * np.pi) + 1)


def make_rules(calibration: Calibration, sampling: Sampling, tables: Tables) -> Rules:
    length = float(fwhm_count(sampling.x, sampling.fwhm)[-1])
    return Rules(
        tolerance=search_tolerance(calibration),
        calibrated_span=_calibrated_span(calibration, sampling),
        widest_line=_widest_line(calibration, length),
        chances=_chances(tables, length),
        false_alarm=float(calibration.solver.false_alarm),
        max_lines=calibration.solver.max_lines,
    )
