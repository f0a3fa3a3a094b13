"""Draws the picture of `linestream calibrate --plot`."""

from typing import TYPE_CHECKING

import numpy as np

from linestream.output.plots.figure import new_figure
from linestream.solver.calibrate.findings import CURVE_OFFSETS, MAX_STRETCH, Findings
from linestream.solver.calibrate.scans.peaks import Verdict
from linestream.solver.calibration.axis import corrected, fwhm_at

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MARKS = {
    Verdict.USED: ("tab:green", "v"),
    Verdict.BLENDED: ("tab:orange", "x"),
    Verdict.BROAD: ("tab:brown", "_"),
    Verdict.CLIPPED: ("tab:red", "s"),
    Verdict.ODD: ("tab:purple", "d"),
}
LEFT_OUT = "0.6", "|"
SHOWN_LINES = 6


def draw_findings(findings: Findings, log: bool = False) -> "Figure":
    """Draw the lamp with the fate of each peak, some lines with their fits, the widths, the errors and the axis."""
    figure = new_figure(13, 9)
    grid = figure.add_gridspec(3, SHOWN_LINES)
    unit = findings.calibration.axis.unit.replace("$", r"\$")
    _draw_lamp(figure.add_subplot(grid[0, :]), findings, log)
    used = [line for line in findings.lines if line.used]
    for column, index in enumerate(np.unique(np.linspace(0, len(used) - 1, SHOWN_LINES).round().astype(int))):
        axes, line = figure.add_subplot(grid[1, column]), used[index]
        axes.plot(CURVE_OFFSETS, line.curve, color="tab:blue", linewidth=1.2, label="fit")
        axes.plot(line.offsets, line.data, ".", color="black", markersize=4, label="samples")
        axes.set(xlim=(-2.5, 2.5), ylim=(-0.08, 1.15), title=f"{line.position:.6g}", xlabel="offset / FWHM")
        axes.tick_params(labelleft=column == 0)
    panels = [_draw_widths, _draw_errors, *([_draw_axis] if findings.axis_fit else [])]
    span = SHOWN_LINES // len(panels)
    for number, draw in enumerate(panels):
        draw(figure.add_subplot(grid[2, number * span : (number + 1) * span]), findings, f" ({unit})" * bool(unit))
    return figure


def _draw_lamp(axes: "Axes", findings: Findings, log: bool) -> None:
    for axis, values in findings.spectra:
        axes.plot(axis, values, color="0.15", linewidth=0.6)
    for verdict in Verdict:
        if positions := [position for position, given in findings.peaks if given is verdict]:
            colour, marker = MARKS.get(verdict, LEFT_OUT)
            label = f"{verdict} ({len(positions)})"
            top = [0.96] * len(positions)
            axes.plot(positions, top, marker, color=colour, ms=5, label=label, transform=axes.get_xaxis_transform())
    if log:
        axes.set_yscale("symlog", linthresh=findings.calibration.detector.noise or 1.0, linscale=0.3)
    axes.margins(y=0.1)
    axes.autoscale(axis="y")
    axes.set(xlabel="the scan's own axis", ylabel="signal")
    axes.set_title(f"Shape: {findings.calibration.response.shape}", loc="left")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=len(Verdict), frameon=False, borderaxespad=0)


def _draw_widths(axes: "Axes", findings: Findings, unit: str) -> None:
    calibration = findings.calibration
    for used, label in ((True, "used"), (False, "left out")):
        if lines := [(line.position, line.fwhm) for line in findings.lines if line.used is used]:
            positions, widths = np.transpose(lines)
            colour, marker = MARKS[Verdict.USED if used else Verdict.BLENDED]
            axes.plot(corrected(positions, calibration.axis.correction), widths, marker, color=colour, label=label)
    along = np.linspace(*axes.get_xlim(), 400)
    law = fwhm_at(along, calibration.response.fwhm)
    axes.plot(along, law, color="tab:blue", label="calibration")
    axes.set(xlabel=f"position{unit}", ylabel=f"FWHM{unit}", ylim=(0.6 * law.min(), 1.7 * law.max()))
    axes.legend(ncols=3, fontsize="small")


def _draw_errors(axes: "Axes", findings: Findings, unit: str) -> None:
    tolerance = 100 * findings.calibration.response.tolerance
    used = [line for line in findings.lines if line.used]
    offsets = np.concatenate([line.offsets for line in used])
    errors = 100 * np.concatenate([line.data - line.model for line in used])
    axes.plot(offsets, errors, ".", color="black", markersize=2.5, alpha=0.6)
    axes.fill_between([-1, 1], -tolerance, tolerance, color="tab:blue", alpha=0.2, label="tolerance")
    limit = max(3 * tolerance, 1.3 * float(np.percentile(np.abs(errors), 97)))
    axes.set(xlim=(-4, 4), ylim=(-limit, limit), xlabel="offset / FWHM", ylabel="samples − fit (% of the peak)")
    axes.legend(fontsize="small")


def _draw_axis(axes: "Axes", findings: Findings, unit: str) -> None:
    fit, calibration = findings.axis_fit, findings.calibration
    assert fit is not None
    along = np.linspace(fit.seen.min(), fit.seen.max(), 200)
    if calibration.response.fsr or np.ptp(fit.true - fit.seen) > MAX_STRETCH * np.ptp(fit.true):
        straight = np.polynomial.Polynomial.fit(fit.seen, fit.true, 1)
        label = f"true − straight {'sweep' if calibration.response.fsr else 'scale'}"
    else:
        straight, label = np.polynomial.Polynomial([0, 1]), "table − axis"
    true = corrected(along, calibration.axis.correction)
    axes.plot(along, true - straight(along), color="tab:blue")
    if calibration.axis.error:
        sigma = np.interp(true, *np.transpose(calibration.axis.error))
        axes.fill_between(along, true - straight(along) - sigma, true - straight(along) + sigma, alpha=0.2)
    axes.plot(fit.seen, fit.true - straight(fit.seen), "o", color="black", markersize=4)
    axes.set(xlabel="the scan's own axis", ylabel=label + unit)
    axes.locator_params(axis="x", nbins=4)  # times in seconds have long labels
