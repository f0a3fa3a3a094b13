"""Words the few lines in which `linestream calibrate` says what it found."""

from collections import Counter

import numpy as np

from linestream.solver.calibrate.findings import MAX_STRETCH, Findings
from linestream.solver.calibrate.scans.peaks import Verdict
from linestream.solver.calibration.axis import corrected, fwhm_at
from linestream.solver.calibration.schema import Detector


def report(findings: Findings) -> list[str]:
    calibration = findings.calibration
    unit = f" {calibration.axis.unit}".rstrip()
    rows = {
        "Lines": _lines(findings, unit),
        "Shape": _shape(findings),
        "FWHM": _width(findings, unit),
        "Tolerance": f"{calibration.response.tolerance:g}",
        "Detector": _detector(calibration.detector),
        "Axis": _axis(findings, unit),
        "Axis error": _axis_error(findings, unit),
    }
    return [f"{name:10} {text}" for name, text in rows.items() if text]


def _lines(findings: Findings, unit: str) -> str:
    counts = Counter(verdict for _, verdict in findings.peaks)
    used = counts.pop(Verdict.USED)
    left_out = ", ".join(f"{count} {verdict}" for verdict, count in counts.most_common())
    return f"{used} used, {_span(findings, *findings.span)}{unit}" + f"; left out: {left_out}" * bool(left_out)


def _span(findings: Findings, low: float, high: float) -> str:
    extent = high - low or float(fwhm_at(np.array([low]), findings.calibration.response.fwhm)[0])
    digits = int(np.clip(np.log10(max(abs(low), abs(high), extent) / extent) + 4, 4, 14))
    return f"from {low:.{digits}g} to {high:.{digits}g}" if high > low else f"at {low:.{digits - 1}g}"


def _shape(findings: Findings) -> str:
    response = findings.calibration.response
    if response.fsr:
        finesse = response.fsr / fwhm_at(np.zeros(1), response.fwhm)[0]
        shape = "airy" if response.shape == "airy" else "measured (an Airy peak, blurred or distorted by the amplifier)"
        return f"{shape}, free spectral range {response.fsr:g}, finesse {finesse:.1f}"
    details = f", Lorentzian fraction {response.lorentz_fraction:g}" * (response.shape == "voigt")
    details += ", averaged over each pixel" * bool(response.pixel_width)
    details += ", changing along the axis" * (len(response.profiles) > 1)
    if not findings.errors:
        return f"{response.shape}{details}"
    best = {name.split()[0]: error for name, error in sorted(findings.errors.items(), key=lambda item: -item[1])}
    shown = dict.fromkeys([response.shape, "measured", "voigt", "gaussian"])
    errors = ", ".join(f"{name} {best[name]:.1%}" for name in shown)
    return f"{response.shape}{details}; error on lines left out: {errors}"


def _width(findings: Findings, unit: str) -> str:
    widths = fwhm_at(np.linspace(*findings.span, 200), findings.calibration.response.fwhm)
    extremes = " to ".join(dict.fromkeys(f"{width:.3g}" for width in (widths.min(), widths.max())))
    return f"{extremes}{unit}, at least {findings.samples_per_fwhm:.1f} samples"


def _detector(detector: Detector) -> str:
    facts = {
        "noise": detector.noise,
        "shot": detector.shot,
        "dark level": detector.dark,
        "clips at": detector.saturation,
        "hot pixels": len(detector.hot_pixels),
    }
    return ", ".join(f"{name} {value:g}" for name, value in facts.items() if value)


def _axis(findings: Findings, unit: str) -> str:
    fit, axis = findings.axis_fit, findings.calibration.axis
    if fit is None:
        return ""
    true = corrected(fit.seen, axis.correction)
    miss = np.sqrt(np.mean((true - fit.true) ** 2))
    if fsr := findings.calibration.response.fsr:
        along = np.linspace(fit.seen.min(), fit.seen.max(), 200)
        curve = corrected(along, axis.correction)
        bow = np.abs(curve - np.polynomial.Polynomial.fit(along, curve, 1)(along)).max()
        return f"the sweep departs from a straight line by {bow / fsr:.1%} of an order; {miss / fsr:.2%} rms remains"
    if findings.calibration.sweep:
        return f"scaled by a carrier and its sidebands, {fit.seen.size} peaks in all; {miss:.2g}{unit} rms remains"
    shift = true - fit.seen
    moved = " to ".join(dict.fromkeys(f"{value:+.3g}" for value in (shift.min(), shift.max())))
    moved = f" and moved by {moved}{unit}" * bool(np.ptp(shift) < MAX_STRETCH * np.ptp(true))
    span = _span(findings, fit.true.min(), fit.true.max())
    medium = f" in {axis.medium}" if axis.medium else ""
    return f"{fit.seen.size} lines matched{medium} {span}{unit}{moved}; {miss:.2g}{unit} rms remains"


def _axis_error(findings: Findings, unit: str) -> str:
    fit, axis = findings.axis_fit, findings.calibration.axis
    if fit is None or not axis.error:
        return ""
    ends = corrected(np.concatenate([positions[[0, -1]] for positions, _ in findings.spectra]), axis.correction)
    among, beyond = (np.interp(positions, *np.transpose(axis.error)).max() for positions in (fit.true, ends))
    if findings.calibration.response.fsr:
        return f"{among:.2g}{unit}"
    return f"up to {among:.2g}{unit} among these lines; beyond them it grows, to {beyond:.2g}{unit} at an end"
