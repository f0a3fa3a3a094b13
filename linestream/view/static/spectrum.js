// Draws the scan, its residual and its lines. The user zooms along the axis, and the heights follow what is in sight.
import { element, say } from "./dom.js";
import { inUnit, rounded, toStep } from "./format.js";
import { enableZoom, followPointer } from "./gestures.js";
import { HEADROOM, showLabels } from "./labels.js";
import { describe, nearest } from "./lines.js";
import { extent, floats, LINEAR, logarithmic } from "./scales.js";

const MIN_PIXELS_PER_DOT = 2;
const MIN_SIGMAS = 3.5;
// A scan below this share of the clipping level would be squashed by showing that.
const NEAR_CLIPPING = 0.6;
const MIN_COVER = 0.6;
// An axis whose ends move by more than this share of its length is another one.
const SAME_AXIS = 0.05;
const REACH_PIXELS = 16;
const NARROWEST_ZOOM = 1e-6;
const COLUMNS = ["axis", "values", "fit", "continuum", "sigma"];

export class Spectrum {
  /** The user has zoomed into this part of the axis, unless it is null. */
  zoom = null;
  /** This is the same for lines that have an axis of their own. */
  #foldedZoom = null;
  #panels;
  #choices;
  #covered = [];
  #floor = 0;
  #cursor = null;
  #whenDrawn;
  data = null;
  lines = [];
  #columns = null;

  /** `choose` gets a line that was clicked, and `unchoose` takes that back. */
  constructor({ scan, residual, sticks }, choices, { choose, unchoose, whenDrawn }) {
    [this.#panels, this.#choices, this.#whenDrawn] = [{ scan, residual, sticks }, choices, whenDrawn];
    for (const panel of [scan, residual, sticks]) {
      followPointer(panel, (place) => {
        this.#cursor = place === null ? null : { panel, place };
        this.#showCursor();
      });
      enableZoom(panel, {
        zoom: (range) => this.#zoomTo(panel, range),
        tap: (place) => choose(this.#lineNear(panel, place)),
        untap: unchoose,
        isZoomed: () => Boolean(this.#hasOwnAxis(panel) ? this.#foldedZoom : this.zoom),
      });
    }
  }

  show(data) {
    const isSameKind = data.result.unit === this.data?.result.unit && !(Math.abs(data.fsr - this.data.fsr) > SAME_AXIS * data.fsr);
    [this.data, this.lines] = [data, describe(data)];
    this.#columns = Object.fromEntries(COLUMNS.map((name) => [name, floats(data.scan?.[name] ?? [])]));
    this.#columns.axis = this.#columns.axis.map((place) => place - (data.offset ?? 0));
    if (!this.#coverAxis() || !isSameKind) this.zoom = this.#foldedZoom = null;
    say("axis-name", inUnit(axisName(data), data.result.unit));
    say("sticks-note", data.fsr ? "within one order" : "with 1σ bars");
    say("residual-unit", data.has_sigmas ? "in sigmas" : "in units of the typical noise");
    element("scan").classList.toggle("blank", Boolean(data.scan) && !this.#columns.values.some(Number.isFinite));
    this.#showClipping();
    this.draw();
  }

  showAll() {
    this.zoom = this.#foldedZoom = null;
    this.draw();
  }

  get chosen() {
    const { run, track } = this.#choices.line;
    return run === this.data?.result.run ? this.lines.find((line) => line.track === track) : undefined;
  }

  get linesInSight() {
    const within = (range, place) => !range || (place >= range[0] && place <= range[1]);
    const isOnScan = ({ peaks }) => !peaks.length || peaks.some((peak) => within(this.zoom, peak));
    return this.lines.filter((line) => within(this.#foldedZoom, line.place) && isOnScan(line));
  }

  draw() {
    if (!this.data) return;
    const { scan, residual, sticks } = this.#panels;
    scan.isFilled = residual.isFilled = Boolean(this.data.scan);
    sticks.isFilled = true;
    scan.range = residual.range = this.zoom ?? this.#whole(scan);
    sticks.range = (this.#hasOwnAxis(sticks) ? this.#foldedZoom : this.zoom) ?? this.#whole(sticks);
    element("unzoom").disabled = !this.zoom && !this.#foldedZoom;
    const part = inSight(this.#columns.axis, scan.range);
    const seen = Object.fromEntries(COLUMNS.map((name) => [name, this.#columns[name].subarray(...part)]));
    this.#drawScan(seen, part[0]);
    this.#drawResidual(seen);
    this.#drawSticks();
    this.#showCursor();
    this.#whenDrawn();
  }

  #hasOwnAxis(panel) {
    return panel === this.#panels.sticks && Boolean(this.data?.fsr || !this.data?.scan);
  }

  /** Sweeps differ a little in their ends, which must not shake the plot. Returns whether the axis is the same. */
  #coverAxis() {
    const [before, own, both] = [this.#covered, extent(this.#columns.axis), extent(this.#columns.axis, this.#covered)];
    if (!(own[0] < own[1])) return true;
    const isSweep = Boolean(this.data.fsr) && own[1] - own[0] > MIN_COVER * (both[1] - both[0]);
    this.#covered = isSweep ? both : own;
    return isSweep || own.every((end, side) => Math.abs(end - before[side]) < SAME_AXIS * (own[1] - own[0]));
  }

  #whole(panel) {
    if (!this.#hasOwnAxis(panel)) return this.#covered;
    if (this.data.fsr) return [-0.03 * this.data.fsr, 1.03 * this.data.fsr];
    const [low, high] = extent(this.lines.map((line) => line.place));
    const room = (high - low) / 10 || Math.abs(high) / 10 || 1;
    return [low - room, high + room];
  }

  #zoomTo(panel, range) {
    if (!range) return this.showAll();
    if (!this.data) return;
    const [low, high] = this.#whole(panel);
    const width = range[1] - range[0];
    if (!(width > NARROWEST_ZOOM * (high - low))) return;
    const start = Math.max(Math.min(range[0], high - width), low);
    const zoom = width < high - low ? [start, start + width] : null;
    if (this.#hasOwnAxis(panel)) this.#foldedZoom = zoom;
    else this.zoom = zoom;
    this.draw();
  }

  #scale(values) {
    if (!this.#choices.log) return LINEAR;
    const floor = this.data.result.noise || 1e-6 * Math.max(...extent(values).map(Math.abs));
    // The estimate of the noise differs in each scan, which must not shake the scale.
    if (floor > 0 && floor < Infinity && !(floor > this.#floor / 2 && floor < 2 * this.#floor)) this.#floor = floor;
    return logarithmic(this.#floor || 1);
  }

  #drawScan({ axis: x, values, fit, continuum }, first) {
    const panel = this.#panels.scan;
    const scale = this.#scale(values);
    const isNet = this.#choices.net && continuum.some(Number.isFinite);
    const height = (value, index) => scale.to(isNet ? value - continuum[index] : value);
    const { saturation } = this.data;
    const isNear = this.#shareOfClipping(extent(values)[1]) > NEAR_CLIPPING;
    const levels = { values, fit, continuum, clipping: x.map(() => (isNear ? saturation : NaN)) };
    const drawn = Object.fromEntries(Object.entries(levels).map(([name, level]) => [name, level.map(height)]));
    panel.part("samples").data = { x, ...drawn };
    panel.part("dots").visible = x.length * MIN_PIXELS_PER_DOT <= panel.width;
    panel.part("trace").visible = !panel.part("dots").visible;
    panel.hold(extent(...Object.values(drawn)), { scale, subject: [this.#choices.log, isNet].join(), headroom: HEADROOM });
    this.#drawCurves(x, first, drawn.continuum, (added, index) => height(continuum[index] + added, index));
    showLabels(panel, this.lines, this.chosen, x, [drawn.values, drawn.fit]);
  }

  /** `x` and `base` begin at the sample `first`. */
  #drawCurves(x, first, base, height) {
    const panel = this.#panels.scan;
    const curves = { x: [], y: [], around_x: [], around_y: [], colour: [], alpha: [] };
    const { chosen } = this;
    for (const line of this.lines) {
      for (const [start, added] of this.data.scan?.curves[line.index] ?? []) {
        let [from, to] = [Math.max(start - first, 0), Math.min(start + added.length - first, x.length)];
        const heightAt = (index) => height(added[index + first - start], index);
        const isFlat = (index) => !(Math.abs(panel.top(heightAt(index)) - panel.top(base[index])) > 0.5);
        while (from + 1 < to && isFlat(from) && isFlat(from + 1)) from++;
        while (from + 1 < to && isFlat(to - 1) && isFlat(to - 2)) to--;
        if (to - from < 2) continue;
        const along = Array.from(x.subarray(from, to));
        const y = along.map((_, index) => heightAt(from + index));
        curves.x.push(along);
        curves.y.push(y);
        curves.around_x.push(along.concat([...along].reverse()));
        curves.around_y.push(y.concat(Array.from(base.subarray(from, to)).reverse()));
        curves.colour.push(line.colour);
        curves.alpha.push(line === chosen ? 0.4 : 0.14);
      }
    }
    panel.part("curves").data = curves;
  }

  #drawResidual({ axis: x, values, fit, sigma }) {
    const panel = this.#panels.residual;
    const y = values.map((value, index) => (value - fit[index]) / sigma[index]);
    panel.part("samples").data = { x, y };
    const largest = Math.max(...extent(y, [MIN_SIGMAS]).map(Math.abs));
    panel.hold([-largest, largest]);
  }

  #drawSticks() {
    const panel = this.#panels.sticks;
    const [start, end] = panel.range;
    const lines = this.lines.filter(({ place }) => place >= start && place <= end);
    const [least] = extent(lines.map((line) => line.intensity));
    const scale = this.#choices.log && lines.length ? logarithmic(10 ** Math.floor(Math.log10(least / 2))) : LINEAR;
    const column = (value) => floats(lines.map(value));
    panel.part("lines").data = {
      x: column((line) => line.place),
      y: column((line) => scale.to(line.intensity)),
      left: column((line) => line.place - line.position_sigma),
      right: column((line) => line.place + line.position_sigma),
      bottom: column((line) => scale.to(line.intensity - line.intensity_sigma)),
      top: column((line) => scale.to(line.intensity + line.intensity_sigma)),
      colour: lines.map((line) => line.colour),
      fill: lines.map((line) => (line.isFlagged ? "white" : line.colour)),
    };
    panel.part("chosen").data = { x: this.chosen ? [this.chosen.place] : [] };
    // One line with a huge error must not flatten the others.
    const tops = column((line) => scale.to(line.intensity + Math.min(line.intensity_sigma, line.intensity)));
    panel.hold(extent([0], tops), { scale, subject: this.#choices.log, fromZero: true });
  }

  /** It counts from zero, or from a background below that, as an inverted signal has. It is NaN if no level is known. */
  #shareOfClipping(value) {
    const zero = Math.min(this.data.result.background, 0);
    return this.data.saturation > zero ? (value - zero) / ((this.data.saturation ?? NaN) - zero) : NaN;
  }

  #showClipping() {
    const { saturation, result } = this.data;
    const [, highest] = extent(this.#columns.values);
    const isKnown = this.#shareOfClipping(highest) >= 0;
    const isClipped = result.flags.includes("saturated") || (isKnown && highest >= saturation);
    const share = isKnown && `Peak ${Math.round(100 * this.#shareOfClipping(highest))} % of clipping at ${rounded(saturation, 5)}`;
    say("clipping", isClipped ? `Clipped at ${rounded(isKnown ? Math.min(saturation, highest) : highest, 5)}` : share || "");
    element("clipping").classList.toggle("clipped", isClipped);
  }

  #lineNear(panel, place) {
    const places = (line) => (panel === this.#panels.sticks ? [line.place] : line.peaks);
    const pixels = (line) => Math.min(...places(line).map((own) => Math.abs(panel.left(own) - panel.left(place))));
    const line = nearest(this.lines, pixels);
    return line && pixels(line) <= REACH_PIXELS ? line : null;
  }

  #showCursor() {
    const { panel: under, place } = this.#cursor ?? {};
    const isInside = Boolean(this.data && under) && place >= under.range[0] && place <= under.range[1];
    const { axis, values, fit, sigma } = this.#columns ?? {};
    const index = isInside && !this.#hasOwnAxis(under) ? nearest(axis.keys(), (at) => Math.abs(axis[at] - place)) : null;
    const x = index === null ? place : axis[index];
    for (const panel of Object.values(this.#panels)) {
      panel.showCursor(isInside && this.#hasOwnAxis(panel) === this.#hasOwnAxis(under) ? x : null);
    }
    if (!isInside) return say("readout", "");
    const pixel = (under.range[1] - under.range[0]) / under.width;
    const parts = [`${toStep(x, pixel / 10)} ${this.data.result.unit}`.trim()];
    if (index !== null) {
      const shown = (value) => toStep(value, (sigma[index] || this.data.result.noise) / 3);
      const misfit = (values[index] - fit[index]) / sigma[index];
      parts.push(Number.isNaN(values[index]) ? "no sample" : `signal ${shown(values[index])}`);
      if (!Number.isNaN(fit[index])) parts.push(`fit ${shown(fit[index])}`);
      if (!Number.isNaN(misfit)) parts.push(`${misfit < 0 ? "−" : "+"}${Math.abs(misfit).toFixed(1)} σ`);
    }
    const line = this.#lineNear(under, place);
    say("readout", [...parts, ...(line ? [line.title || `line at ${line.label}`] : [])].join(" · "));
  }
}

function axisName({ result, anchor }) {
  if (anchor === null) return "Position";
  const { position, position_sigma } = result.lines[anchor];
  return position ? `From the line at ${toStep(position, 3 * position_sigma)}` : "From the reference line";
}

/** Return the first sample in sight and the one past the last, with a neighbour on each side. The axis may fall. */
function inSight(axis, [start, end]) {
  const rises = axis[0] < axis.at(-1);
  const past = (limit) => {
    const index = axis.findIndex((place) => (rises ? place > limit : place < limit));
    return index < 0 ? axis.length : index;
  };
  const [from, to] = (rises ? [start, end] : [end, start]).map(past);
  return [Math.max(from - 1, 0), Math.min(to + 1, axis.length)];
}
