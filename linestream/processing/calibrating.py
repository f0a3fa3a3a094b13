"""Measures an instrument from its scans. The commands, the daemon and the Python interface all calibrate here."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

import msgspec
import numpy as np

from linestream.base.errors import errors_at
from linestream.catalogue.lamps import lamp_symbols
from linestream.catalogue.line_lists import read_line_list
from linestream.drivers.scan import Scan, SweepState
from linestream.processing.cavity_scale import scale_request
from linestream.processing.corrections import clipping_level
from linestream.processing.errors import RequestError
from linestream.solver.calibrate.findings import Findings
from linestream.solver.calibrate.scans.exposures import LampError, measure_dark
from linestream.solver.calibrate.wavelength.matching import WavelengthRequest
from linestream.solver.calibration.axis import corrected
from linestream.solver.calibration.schema import Axis, Calibration


def parse_request(
    lamp: str | Sequence[str] | None,
    lines: str | PathLike[str] | None,
    vacuum: bool,
    wavelengths: tuple[float, float] | str | None,
    fsr: float | str | None,
    sidebands: float | str | None,
    saturation: float | None,
) -> tuple[WavelengthRequest | None, SweepState | None, float | None]:
    """Turn the user's options into the last three arguments of `calibrate`. Raises RequestError."""
    scale = scale_request(fsr, sidebands)
    if saturation is not None and not math.isfinite(saturation):
        raise RequestError("--saturation: must be a finite number")
    if not (lamp or lines):
        if vacuum or wavelengths is not None:
            raise RequestError(f"{'--vacuum' if vacuum else '--wavelengths'} applies only with --lamp or --lines")
        return None, scale, saturation
    if scale:
        flag = "--fsr" if fsr else "--sidebands"
        raise RequestError(f"--lamp is for a wavelength axis and {flag} for a Fabry-Perot; give one of them")
    with errors_at("--lamp", raised=RequestError):
        lamps = [symbol for word in ([lamp] if isinstance(lamp, str) else lamp or ()) for symbol in lamp_symbols(word)]
    with errors_at("--lines", raised=RequestError):
        known = read_line_list(Path(lines), vacuum) if lines else []
    rough = None if wavelengths is None else _rough_range(wavelengths)
    return WavelengthRequest(lamps, vacuum, rough, known), None, saturation


def _rough_range(given: tuple[float, float] | str) -> tuple[float, float]:
    text = given if isinstance(given, str) else ":".join(f"{end:f}" for end in given)
    match = re.fullmatch(r"\s*(\d{2,5}(?:\.\d*)?)\s*:\s*(\d{2,5}(?:\.\d*)?)\s*(?:nm)?\s*", text)
    if not match or float(match[1]) == float(match[2]):
        raise RequestError(f"--wavelengths: {text!r} is not the nm at the first and the last pixel, such as 350:900")
    return float(match[1]), float(match[2])


def calibrate(
    scans: Sequence[Scan],
    darks: Sequence[Scan] = (),
    lamp: WavelengthRequest | None = None,
    scale: SweepState | None = None,
    saturation: float | None = None,
) -> Findings:
    """Measure the line shape and the noise. Raises LampError.

    Args:
        lamp: the known lines by which to correct the wavelengths.
        scale: marks the scans as Fabry–Pérot traces, if their own `sweep` does not.
        saturation: overrides the level at which the scans say that they clip.
    """
    units = sorted({scan.unit for scan in scans} - {""})
    if len(units) > 1:
        raise LampError(f"the axes are in different units ({', '.join(units)})")
    unit = "".join(units)
    if saturation is None:
        saturation = min((scan.saturation for scan in scans if scan.saturation is not None), default=None)
    arrays = [(scan.axis, scan.values, scan.sigma) for scan in scans]
    dark = measure_dark([(scan.axis, scan.values) for scan in darks]) if darks else None
    sweep = scale or scans[0].sweep or SweepState()
    # Each method loads much of SciPy, so only the one in use is imported.
    if sweep.fsr:
        from linestream.solver.calibrate.cavity.etalon import calibrate_etalon

        one_slope = sweep.linearised or all(scan.sweep and scan.sweep.one_slope for scan in scans)
        axis_unit = "" if sweep.linearised else unit
        findings = calibrate_etalon(
            arrays, sweep.fsr, sweep.unit, axis_unit=axis_unit, saturation=saturation, dark=dark, one_slope=one_slope
        )
        return _on_given_axis(findings, sweep.fsr, unit) if sweep.linearised else findings
    if sweep.sidebands and not sweep.linearised:
        from linestream.solver.calibrate.cavity.modulated import calibrate_modulated

        return calibrate_modulated(arrays, sweep.sidebands, sweep.unit, saturation=saturation, dark=dark)
    from linestream.solver.calibrate.lamp.lamp import calibrate_lamp

    return calibrate_lamp(arrays, unit=unit, saturation=saturation, dark=dark, wavelengths=lamp)


def _on_given_axis(findings: Findings, fsr: float, unit: str) -> Findings:
    """Sweeps that come with their frequency axis need no search for it."""
    search = findings.calibration.sweep
    if search and not np.isclose(search.period, fsr, rtol=0.1):
        raise LampError(f"the peaks repeat every {search.period:g}, and the free spectral range is {fsr:g}")
    return replace(findings, calibration=msgspec.structs.replace(findings.calibration, axis=Axis(unit), sweep=None))


def recalibrate(scans: Sequence[Scan], old: Calibration) -> Calibration:
    """Measure the response and the noise anew, and keep all of `old` that working scans cannot tell.

    The scans must be as the solver gets them: corrected and linearised. Raises LampError.
    """
    fsr = old.response.fsr or (scans[0].sweep.fsr if scans[0].sweep and scans[0].sweep.linearised else None)
    sweep = SweepState(fsr=fsr, unit=scans[0].unit, sigma=0.0)
    new = calibrate([_as_emission(scan, old) for scan in scans], scale=sweep).calibration
    # The dark level stays, since darks are counted from there; and so does the unit of the intensities.
    return msgspec.structs.replace(
        old,
        response=msgspec.structs.replace(new.response, gain=old.response.gain),
        detector=msgspec.structs.replace(old.detector, noise=new.detector.noise, shot=new.detector.shot, adapt=True),
    )


def _as_emission(scan: Scan, old: Calibration) -> Scan:
    """Return the scan on its corrected axis, without hot pixels, and with its lines pointing up."""
    if old.sweep is None:
        values = np.where(np.isin(np.arange(scan.values.size), old.detector.hot_pixels), np.nan, scan.values)
        scan = replace(scan, axis=corrected(scan.axis, old.axis.correction), values=values)
    if old.solver.absorption:
        return replace(scan, values=-scan.values, saturation=None)
    level = clipping_level(scan, old.detector)
    return replace(scan, saturation=level if np.isfinite(level) else None)
