"""Measures a spectrometer from scans that show lines: those of a lamp, of a laser, or of the sample itself."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from linestream.signal.peaks import POINTING_DOWN
from linestream.solver.calibrate.findings import Findings, MeasuredResponse
from linestream.solver.calibrate.lamp.artefacts import without_artefacts
from linestream.solver.calibrate.lamp.many_lines import measure_many_lines
from linestream.solver.calibrate.lamp.response import on_corrected_axis
from linestream.solver.calibrate.lamp.selection import choose_peaks
from linestream.solver.calibrate.scans.bands import FOCUS_STEP
from linestream.solver.calibrate.scans.detector import measure_detector
from linestream.solver.calibrate.scans.exposures import DarkLevel, LampError, NoLinesError, RawScan, gather
from linestream.solver.calibrate.scans.features import Features, find_features, is_inverted
from linestream.solver.calibrate.scans.peaks import Verdict, Verdicts, by_site, marked
from linestream.solver.calibrate.tolerance import LARGE_TOLERANCE
from linestream.solver.calibrate.validation import require_solvable
from linestream.solver.calibrate.wavelength.matching import WavelengthRequest, match_axis
from linestream.solver.calibrate.wavelength.search import SeenPeaks
from linestream.solver.calibration.axis import corrected
from linestream.solver.calibration.schema import Axis, Calibration

REMEDIES = {
    Verdict.CLIPPED: "The flanks do not settle the tops. Shorten the exposure, so that the lines do not clip; "
    "if their tops are flat by nature, give a --saturation above them.",
    Verdict.WEAK: "Lengthen the exposure, or give several scans to be averaged.",
    Verdict.BROAD: "A continuum shows no line shape: use a source with lines, or scan at least six of their widths.",
    Verdict.BLENDED: "Use a lamp whose lines lie further apart, or add scans of a second lamp.",
}
# The error of a position, in FWHM: of a fitted single line, and of any other peak's centre at half height.
FITTED_ERROR, ROUGH_ERROR = 1 / 30, 1 / 10
MAX_LINE_WIDTH = 3.0  # FWHM of the instrument; a line that clips or stands on a band may look this wide
ENOUGH_COVER = 0.6  # of the axis
ENOUGH_LINES = 5  # to tell a blend from a change of focus
MAX_TOLERANCE = 0.4
MIN_ORDERS = 3
ORDER_STEP = 0.15  # the usual change of height or of spacing from one order to the next is less than this share


def calibrate_lamp(
    scans: Sequence[RawScan],
    *,
    unit: str = "",
    saturation: float | None = None,
    dark: DarkLevel | None = None,
    wavelengths: WavelengthRequest | None = None,
    one_width: bool = False,
) -> Findings:
    """Measure the line shape, its tolerance and the noise, and with `wavelengths` the axis. Raises LampError.

    With `one_width`, as for a cavity, the best measured line alone gives the shape.
    """
    exposures = gather(scans, dark)
    if all(is_inverted(exposure.values) for exposure in exposures):
        raise LampError(POINTING_DOWN)
    features = [find_features(exposure) for exposure in exposures]
    detector = measure_detector(exposures, features, dark, saturation)
    verdicts = choose_peaks(features, detector.saturation)
    if one_width:
        sharp = marked(verdicts, Verdict.USED, Verdict.BROAD, Verdict.SPARE)
        best = max(sharp, key=lambda peak: peak.snr / peak.width, default=None)
        verdicts.update({peak: Verdict.USED if peak is best else Verdict.SPARE for peak in sharp})
    shot = 0.0 if all(exposure.sigma is not None for exposure in exposures) else detector.shot  # sigma includes it
    measured = measure_many_lines(features, verdicts, shot)
    if measured is None:
        from linestream.solver.calibrate.lamp.few_lines import measure_few_lines  # It loads SciPy's interpolation.

        if (measured := measure_few_lines(features, verdicts, detector.saturation, shot or 0)) is None:
            raise _why_no_line(verdicts)
    if not one_width:
        measured, verdicts = without_artefacts(features, measured, verdicts, detector.saturation, shot)
    if measured.response.tolerance > MAX_TOLERANCE:
        raise LampError(
            "the narrowest peaks have no line shape in common, so they may be noise or faults of the detector. Leave "
            "them out with --range, or use a source with clearer lines"
        )
    seen = np.array([line.position for line in measured.lines if line.used])
    extent = min(found.axis[0] for found in features), max(found.axis[-1] for found in features)
    axis, axis_fit = Axis(unit), None
    if wavelengths:
        axis, axis_fit = match_axis(_peaks_to_match(measured, verdicts), wavelengths, unit, extent)
    calibration = Calibration(on_corrected_axis(measured.response, axis.correction), axis=axis, detector=detector)
    require_solvable(calibration, scans)
    low, high = np.sort(corrected(seen[[0, -1]], axis.correction))
    count = len(by_site(marked(verdicts, Verdict.USED))) if measured.errors else seen.size
    cover = float(np.ptp(seen) / np.ptp(extent))
    warnings = [*measured.warnings, *_warnings(count, cover, calibration.response.tolerance)]
    if _look_like_orders(features[0]):
        warnings.append(
            "the tallest peaks are alike and evenly spaced. If they are the orders of a Fabry-Pérot, give --fsr, or "
            "each is reported as a line"
        )
    return Findings(
        calibration,
        [(found.axis, found.values) for found in features],
        [(peak.centre, verdict) for peak, verdict in verdicts.items()],
        measured.lines,
        measured.errors,
        (float(low), float(high)),
        measured.samples_per_fwhm,
        axis_fit,
        warnings,
    )


def _look_like_orders(features: Features) -> bool:
    is_tall = features.height > features.height.max(initial=0) / 2
    if is_tall.sum() < MIN_ORDERS:
        return False
    steps = (np.diff(np.log(sizes)) for sizes in (features.height[is_tall], np.diff(features.centre[is_tall])))
    return all(np.median(np.abs(each)) < ORDER_STEP for each in steps)


def _why_no_line(verdicts: Verdicts) -> LampError:
    if not verdicts:
        return NoLinesError(
            "no lines stand out of the noise. Check that the lamp is lit and that the right columns were read "
            "(linestream convert shows them), or lengthen the exposure"
        )
    reasons = Counter(verdicts.values()).most_common()
    left_out = ", ".join(f"{number} {reason}" for reason, number in reasons)
    remedy = " ".join(REMEDIES[reason] for reason, _ in reasons if reason in REMEDIES)
    remedy = remedy or "Scan a wider range, or add scans of a second lamp."
    error = NoLinesError if all(peak.is_hump for peak in verdicts) else LampError
    return error(f"no usable line (left out: {left_out}). {remedy} For a Fabry-Pérot trace, give --fsr")


def _peaks_to_match(measured: MeasuredResponse, verdicts: Verdicts) -> SeenPeaks:
    """Return the single lines, and the other sharp peaks, which are less exact but may be all that a table lists."""
    seen, fwhm = np.array([[line.position, line.fwhm] for line in measured.lines if line.used]).T
    rows = []
    for copies in by_site([peak for peak in verdicts if verdicts[peak] is not Verdict.ODD]):
        peak, centre = copies[0], float(np.mean([copy.centre for copy in copies]))
        width = float(np.interp(centre, seen, fwhm))
        fitted = seen[np.abs(seen - centre) < width / 2]
        if fitted.size:
            # The axis may drift between exposures, of which not all were fitted.
            drift = centre - np.mean([copy.centre for copy in copies if verdicts[copy] is Verdict.USED] or [centre])
            rows.append((fitted.mean() + drift, width, FITTED_ERROR * width, peak.height, False))
        elif peak.width < MAX_LINE_WIDTH * max(width, peak.spacing):
            is_band = verdicts[peak] is not Verdict.CLIPPED and peak.width > FOCUS_STEP * max(width, peak.spacing)
            rows.append((centre, width, float(np.hypot(ROUGH_ERROR, 1 / peak.snr)) * width, peak.height, is_band))
    position, widths, sigma, height, band = np.array(rows).T
    return SeenPeaks(position, widths, sigma, height, band > 0)


def _warnings(count: int, cover: float, tolerance: float) -> Iterator[str]:
    if count == 1:
        yield (
            "one line cannot tell its own width or a hidden blend from the instrument's shape, nor how that changes "
            "along the axis. Its shape is assumed everywhere; scans with lines elsewhere would test it"
        )
        return
    if cover < ENOUGH_COVER:
        yield (
            f"the lines cover {cover:.0%} of the axis; beyond them the nearest shape is assumed. "
            "Add scans of a second lamp to cover the rest"
        )
    if count < ENOUGH_LINES:
        yield f"with {count} lines, a blend among them can pass for a single line"
    if tolerance > LARGE_TOLERANCE:
        yield "the lines differ much from each other, so close pairs and weak neighbours will be missed"
