"""Draws the picture of `linestream solve --plot`."""

from typing import TYPE_CHECKING

import numpy as np

from linestream.drivers.scan import Scan
from linestream.output.plots.figure import new_figure
from linestream.solver.display import LINE_COLOUR, SCAN_COLOUR, draw_fit, label_lines, summary
from linestream.solver.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FLAGGED = "#e08a00"
_MARGIN = 0.02  # of an order, so that a line at 0 shows
_HEADROOM = 1.35  # for the labels


def draw_result(scan: Scan, result: Result, title: str, unit: str, period: float | None, log: bool = False) -> "Figure":
    """Draw the scan with its fit, the residual and the lines. Lines folded into one `period` get their own axis.

    With `log`, signal and intensities are on a logarithmic scale, which turns linear within the noise.
    """
    figure = new_figure(11, 7)
    top, middle, bottom = figure.subplots(3, height_ratios=[3, 1, 2])
    axis = scan.axis if result.axis is None else result.axis
    draw_fit(top, axis, scan.values, result)
    if result.fit is not None:
        middle.plot(axis, scan.values - result.fit, color=SCAN_COLOUR, linewidth=0.7)
        middle.axhspan(-result.noise, result.noise, color=LINE_COLOUR, alpha=0.2, linewidth=0, label="typical noise")
    top.set_title(f"{title}: {summary(result.as_dict())}", loc="left", parse_math=False)
    middle.sharex(top)
    if period:
        bottom.set_xlim(-_MARGIN * period, (1 + _MARGIN) * period)
    else:
        bottom.sharex(top)
    _draw_lines(bottom, result, log)
    if log:
        floor = result.noise or float(np.nanmax(np.abs(scan.values), initial=0)) * 1e-6 or 1.0
        floor = 10 ** np.ceil(np.log10(floor))  # so that no label falls within the linear part
        top.set_yscale("symlog", linthresh=floor, linscale=0.5)
        middle.set_yscale("symlog", linthresh=floor)
        top.autoscale(axis="y")
    place = "position within one order" if period else "position"
    bottom.set_xlabel(f"{place} ({unit})" if unit else place, parse_math=False)
    for panel, label in ((top, "signal"), (middle, "scan − fit"), (bottom, "line intensity")):
        panel.set_ylabel(label)
        panel.spines[["top", "right"]].set_visible(False)
    top.tick_params(labelbottom=False)
    middle.tick_params(labelbottom=bool(period))
    # Inside a panel, it would hide the lines at one end.
    figure.legend(loc="outside lower center", ncols=7, fontsize="small", frameon=False)
    return figure


def _draw_lines(panel: "Axes", result: Result, log: bool) -> None:
    # The sigmas of a blend hold, so that flag alone is no warning.
    warnings = {flag for line in result.lines for flag in line.flags} - {"blended"}
    for is_plain, colour, label in (
        (True, LINE_COLOUR, "line, with 1σ"),
        (False, _FLAGGED, ", ".join(sorted(warnings))),
    ):
        if lines := [line for line in result.lines if warnings.isdisjoint(line.flags) == is_plain]:
            x, dx, y, dy = np.transpose([(n.position, n.position_sigma, n.intensity, n.intensity_sigma) for n in lines])
            panel.vlines(x, 0, y, color=colour, linewidth=1)
            panel.errorbar(x, y, dy, dx, fmt="o", color=colour, markersize=2.5, elinewidth=0.8, capsize=2, label=label)
    if not result.lines:
        return
    label_lines(panel, [(line, line.position, line.intensity) for line in result.lines])
    intensities = [line.intensity for line in result.lines]
    if log:
        panel.set_yscale("log")
        lowest = min(intensities) / 3
        panel.set_ylim(lowest, lowest * (max(intensities) / lowest) ** _HEADROOM)
    else:
        panel.set_ylim(0, _HEADROOM * max(intensities) or 1)
