"""The page's Bokeh plots, without data. static/plots.js finds their parts by name and fills them.

No text from a daemon goes into them, since Bokeh reads labels as TeX and tooltips as HTML.
"""

from typing import Any

from bokeh import models
from bokeh.document import Document
from bokeh.models.annotations.arrows import TeeHead
from bokeh.models.annotations.geometry import Whisker
from bokeh.plotting import figure

_SCAN, _FIT, _LINE, _FLAGGED, _CHOSEN = "#52606d", "#d1402f", "#1f6fb2", "#e08a00", "#7b3fc4"
_INK, _RULE = "#1f2933", "#d5dbe1"
_BARS = ("x", "y", "left", "right", "bottom", "top")


def figures() -> Any:
    """A Bokeh document as JSON. Each root is named after the element that it goes into."""
    scan = _source("samples", "axis", "values", "fit", "continuum", "residual")
    document = Document()
    for plot in (_scan(scan), _residual(scan), _sticks(), _trend("position"), _trend("intensity")):
        document.add_root(plot)
    return document.to_json(deferred=False)


def _source(name: str, *columns: str) -> models.ColumnDataSource:
    return models.ColumnDataSource({column: [] for column in columns}, name=name)


def _plot(name: str, **options: Any) -> figure:
    ranges: dict[str, Any] = {"x_range": (0, 1), "y_range": (0, 1)}
    plot = figure(name=name, sizing_mode="stretch_both", tools="", toolbar_location=None, **ranges, **options)
    # Equal margins keep the axes of stacked plots in line.
    plot.update(
        min_border_left=68, min_border_right=22, min_border_top=6, min_border_bottom=8, outline_line_color=_RULE
    )
    for axis in plot.axis:
        axis.update(axis_line_color=None, major_tick_line_color=_RULE, minor_tick_line_color=None)
        axis.update(major_label_text_color=_SCAN, major_label_text_font="system-ui", major_tick_in=0)
    plot.grid.grid_line_color = "#eef1f4"
    plot.yaxis.ticker = models.BasicTicker(desired_num_ticks=4)
    plot.yaxis.formatter = models.BasicTickFormatter(power_limit_low=-6, power_limit_high=6)
    return plot


def _spectrum_plot(name: str) -> figure:
    plot = _plot(name)
    drag, wheel = models.BoxZoomTool(dimensions="width"), models.WheelZoomTool(dimensions="width")
    plot.add_tools(drag, wheel)
    plot.toolbar.update(active_drag=drag, active_scroll=wheel)
    plot.xaxis.formatter = models.BasicTickFormatter(power_limit_high=7)
    return plot


def _scan(source: models.ColumnDataSource) -> figure:
    plot = _spectrum_plot("scan")
    plot.xaxis.visible = False
    plot.line("axis", "values", source=source, color=_SCAN, alpha=0.55, line_width=2, name="trace")
    plot.scatter("axis", "values", source=source, color=_SCAN, size=4, line_color=None, name="dots")
    plot.line("axis", "continuum", source=source, color=_LINE, line_dash="dashed")
    plot.line("axis", "fit", source=source, color=_FIT, line_width=1.3)
    return plot


def _residual(source: models.ColumnDataSource) -> figure:
    plot = _spectrum_plot("residual")
    plot.hstrip("bottom", "top", source=_source("noise", "bottom", "top"), color=_LINE, alpha=0.14, line_color=None)
    plot.line("axis", "residual", source=source, color=_SCAN)
    return plot


def _sticks() -> figure:
    plot = _spectrum_plot("sticks")
    source = _source("lines", *_BARS, "kind")
    mapper = models.LinearColorMapper(palette=[_LINE, _FLAGGED, _CHOSEN], low=0, high=2)
    colour: Any = {"field": "kind", "transform": mapper}
    plot.vspan("x", source=_source("chosen", "x"), color=_CHOSEN, alpha=0.13, line_width=14)
    plot.segment("x", 0, "x", "y", source=source, color=colour, line_width=1.5)
    plot.scatter("x", "y", source=source, color=colour, size=4)
    plot.segment("left", "y", "right", "y", source=source, color=_INK)
    caps: dict[str, Any] = {end: TeeHead(size=8, line_color=_INK) for end in ("lower_head", "upper_head")}
    plot.add_layout(Whisker(source=source, base="x", lower="bottom", upper="top", line_color=_INK, **caps))
    # Unseen and wide, so that a stick is easy to click.
    targets = plot.vspan("x", source=_source("targets", "x"), alpha=0, line_width=14)
    targets.update(selection_glyph=None, nonselection_glyph=None)
    plot.add_tools(models.TapTool(renderers=[targets], mode="replace"))
    return plot


def _trend(name: str) -> figure:
    plot = _plot(name, x_axis_type="datetime")
    source = _source(f"{name}-trend", "x", "y", "bottom", "top")
    plot.segment("x", "bottom", "x", "top", source=source, color=_CHOSEN, alpha=0.2, line_width=1.5)
    plot.scatter("x", "y", source=source, color=_CHOSEN, size=3, line_color=None)
    clock: dict[str, Any] = dict.fromkeys(("milliseconds", "seconds", "minsec"), "%H:%M:%S")
    clock |= dict.fromkeys(("minutes", "hourmin", "hours"), "%H:%M") | {"days": "%d %b", "boundary_scaling": False}
    plot.xaxis[0].update(
        formatter=models.DatetimeTickFormatter(**clock), ticker=models.DatetimeTicker(desired_num_ticks=3)
    )
    return plot
