"""Makes the page's Bokeh plots, without data. The scripts find their parts by name and fill them.

No text from a daemon goes into them, since Bokeh reads labels as TeX and tooltips as HTML. They have no tools either:
static/gestures.js zooms them together, and lets a finger scroll the page.
"""

from typing import Any

from bokeh import models
from bokeh.document import Document
from bokeh.plotting import figure

MAX_WATCHES = 6
_SCAN, _FIT, _BAND, _ALARM = "#52606d", "#d1402f", "#1f6fb2", "#c1301f"
_INK, _RULE = "#1f2933", "#d5dbe1"
# The scripts place labels and the cursor by these, so the axes must fit into them. Pixels.
_MARGINS = {"min_border_left": 54, "min_border_right": 14, "min_border_top": 6, "min_border_bottom": 6}
_AXIS_MARGIN = 24


def figures() -> Any:
    """Return a Bokeh document as JSON. Each root is named after the element that it goes into."""
    strips = [*(f"watch{number}" for number in range(MAX_WATCHES)), "intensity"]
    document = Document()
    for plot in (_scan(), _residual(), _sticks(), *map(_strip, strips), _strip("position", has_axis=True)):
        document.add_root(plot)
    return document.to_json(deferred=False)


def _source(plot: figure, name: str, *columns: str) -> models.ColumnDataSource:
    return models.ColumnDataSource({column: [] for column in columns}, name=f"{plot.name}-{name}")


def _plot(name: str, has_axis: bool, **options: Any) -> figure:
    options |= _MARGINS | {"x_range": (0, 1), "y_range": (0, 1), "outline_line_color": _RULE}
    plot = figure(name=name, sizing_mode="stretch_both", tools="", toolbar_location=None, **options)
    for axis in plot.axis:
        axis.update(axis_line_color=None, major_tick_line_color=_RULE, minor_tick_line_color=None, major_tick_in=0)
        axis.update(major_label_text_color=_SCAN, major_label_text_font="system-ui", major_label_standoff=2)
        axis.update(major_tick_out=3)
    plot.grid.grid_line_color = "#eef1f4"
    plot.yaxis.ticker = models.FixedTicker(ticks=[])
    plot.xaxis.visible = has_axis
    if has_axis:
        plot.min_border_bottom = _AXIS_MARGIN
    return plot


def _spectrum_plot(name: str, has_axis: bool) -> figure:
    plot = _plot(name, has_axis)
    plot.xaxis.formatter = models.BasicTickFormatter(power_limit_high=7)
    return plot


def _scan() -> figure:
    plot = _spectrum_plot("scan", has_axis=False)
    curves = _source(plot, "curves", "x", "y", "around_x", "around_y", "colour", "alpha")
    plot.patches("around_x", "around_y", source=curves, fill_color="colour", fill_alpha="alpha", line_color=None)
    samples = _source(plot, "samples", "x", "values", "fit", "continuum", "clipping")
    # Without a graphics card, a browser is far slower to draw a noisy line that is wider than one pixel.
    plot.line("x", "values", source=samples, color=_INK, alpha=0.75, name="scan-trace")
    plot.multi_line("x", "y", source=curves, line_color="colour")
    plot.line("x", "continuum", source=samples, color=_SCAN, line_dash=[4, 3])
    plot.line("x", "clipping", source=samples, color=_ALARM, line_dash=[8, 4])
    plot.line("x", "fit", source=samples, color=_FIT)
    plot.scatter("x", "values", source=samples, color=_INK, size=3.5, line_color=None, name="scan-dots")
    return plot


def _residual() -> figure:
    plot = _spectrum_plot("residual", has_axis=True)
    plot.hstrip([-2, -1], [2, 1], color=_BAND, alpha=0.09, line_color=None)
    plot.line("x", "y", source=_source(plot, "samples", "x", "y"), color=_SCAN)
    return plot


def _sticks() -> figure:
    plot = _spectrum_plot("sticks", has_axis=True)
    plot.vspan("x", source=_source(plot, "chosen", "x"), color=_INK, alpha=0.08, line_width=14)
    lines = _source(plot, "lines", "x", "y", "left", "right", "bottom", "top", "colour", "fill")
    plot.segment("x", 0, "x", "y", source=lines, color="colour", line_width=1.5)
    plot.scatter("x", "y", source=lines, line_color="colour", fill_color="fill", size=5)
    plot.segment("left", "y", "right", "y", source=lines, color=_INK)
    plot.segment("x", "bottom", "x", "top", source=lines, color=_INK, line_width=1.5)
    return plot


def _strip(name: str, has_axis: bool = False) -> figure:
    plot = _plot(name, has_axis, x_axis_type="datetime")
    spells = _source(plot, "alarms", "start", "end")
    plot.vstrip("start", "end", source=spells, color=_ALARM, fill_alpha=0.09, line_alpha=0.3)
    plot.vspan("x", source=_source(plot, "marks", "x"), color=_INK, alpha=0.5, line_dash=[3, 3])
    points = _source(plot, "points", "x", "y", "bottom", "top", "colour")
    plot.segment("x", "bottom", "x", "top", source=points, color="colour", alpha=0.25, line_width=1.5)
    plot.scatter("x", "y", source=points, color="colour", size=3, line_color=None)
    clock: dict[str, Any] = dict.fromkeys(("milliseconds", "seconds", "minsec"), "%H:%M:%S")
    clock |= dict.fromkeys(("minutes", "hourmin", "hours"), "%H:%M") | {"days": "%d %b", "boundary_scaling": False}
    plot.xaxis[0].update(formatter=models.DatetimeTickFormatter(**clock))
    return plot
