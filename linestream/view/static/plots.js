// Fills the plots of figures.py. The user zooms along the axis, and each plot's height follows what is in sight.
import { inUnit } from "./format.js";
import { element, say } from "./text.js";

const MOST_DOTS = 400;
const ROOM = 0.08;

/** JSON has null for NaN. */
const floats = (list) => Float64Array.from(list, (value) => value ?? NaN);

function extent(...lists) {
  let [low, high] = [Infinity, -Infinity];
  for (const list of lists) {
    for (const value of list) if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  return [low, high];
}

/** Keep the range while the data fits it fairly, so that the axis does not shake with the noise. */
function hold(range, [low, high]) {
  if (low > high) return;
  const size = high - low || Math.abs(high) || 1;
  if (low < range.start || high > range.end || range.end - range.start > 1.6 * size) {
    range.setv({ start: low - ROOM * size, end: high + ROOM * size });
  }
}

function inSight(range, positions, values) {
  return values.filter((_, index) => positions[index] >= range.start && positions[index] <= range.end);
}

export class Plots {
  /** The part of the axis that the user has zoomed into, or null. */
  zoom = null;
  /** The same for lines that have an axis of their own. */
  #foldedZoom = null;
  #origin = { key: "", value: 0 };
  #frame = null;
  #isSettingRanges = false;

  static async load(choose) {
    const doc = Bokeh.require("document").Document.from_json(await (await fetch("figures")).json());
    const roots = doc.roots().map((root) => element(root.name));
    await Bokeh.embed.add_document_standalone(doc, document.body, roots);
    return new Plots(doc, choose);
  }

  constructor(doc, choose) {
    const models = new Map([...doc.all_models].map((model) => [model.name, model]));
    this.part = (name) => models.get(name);
    for (const name of ["scan", "residual", "sticks"]) {
      const range = this.part(name).x_range;
      range.change.connect(() => this.#zoomed(name, range));
      element(name).addEventListener("dblclick", () => this.showAll());
      // Bokeh would leave a focus ring around a plot that was clicked.
      element(name).addEventListener("pointerup", () => document.activeElement.blur());
    }
    const { selected } = this.part("targets");
    selected.properties.indices.change.connect(() => {
      if (!selected.indices.length) return;
      choose(this.#frame.numbers[selected.indices[0]]);
      selected.indices = [];
    });
  }

  show(frame) {
    this.#frame = frame;
    const { scan, result, numbers, chosen } = frame;
    for (const name of ["scan", "residual"]) element(name).classList.toggle("filled", Boolean(scan));
    for (const name of ["sticks", "position", "intensity"]) element(name).classList.add("filled");
    const samples = this.part("samples");
    samples.data = Object.fromEntries(Object.keys(samples.data).map((name) => [name, floats(scan?.[name] ?? [])]));
    this.part("noise").data = { bottom: [-result.noise], top: [result.noise] };
    const column = (value) => floats(result.lines.map(value));
    const x = column((line) => line.position);
    this.part("lines").data = {
      x,
      y: column((line) => line.intensity),
      left: column((line) => line.position - line.position_sigma),
      right: column((line) => line.position + line.position_sigma),
      bottom: column((line) => line.intensity - line.intensity_sigma),
      top: column((line) => line.intensity + line.intensity_sigma),
      kind: column((line, index) => (numbers[index] === chosen ? 2 : line.flags.length ? 1 : 0)),
    };
    this.part("targets").data = { x };
    this.part("chosen").data = { x: x.filter((_, index) => numbers[index] === chosen) };
    this.#fitRanges();
    this.#showTrends(frame);
  }

  showAll() {
    this.zoom = this.#foldedZoom = null;
    this.#fitRanges();
  }

  #zoomed(name, { start, end }) {
    if (this.#isSettingRanges || !this.#frame) return;
    if (name === "sticks" && this.#frame.folded) this.#foldedZoom = [start, end];
    else this.zoom = [start, end];
    this.#fitRanges();
  }

  #fitRanges() {
    if (!this.#frame) return;
    const [scan, residual, sticks] = ["scan", "residual", "sticks"].map(this.part);
    const [samples, lines] = [this.part("samples").data, this.part("lines").data];
    const { folded, result } = this.#frame;
    const place = (plot, [start, end]) => start < end && plot.x_range.setv({ start, end });
    this.#isSettingRanges = true;
    const ofScan = this.zoom ?? (samples.axis.length ? extent(samples.axis) : null);
    const ofLines = folded ? this.#foldedZoom : ofScan;
    if (ofScan) for (const plot of [scan, residual]) place(plot, ofScan);
    if (ofLines) place(sticks, ofLines);
    else hold(sticks.x_range, extent(lines.left, lines.right));
    this.#isSettingRanges = false;
    element("unzoom").disabled = !this.zoom && !this.#foldedZoom;

    const seen = (name) => inSight(scan.x_range, samples.axis, samples[name]);
    const values = seen("values");
    this.part("dots").visible = values.length <= MOST_DOTS;
    this.part("trace").visible = values.length > MOST_DOTS;
    hold(scan.y_range, extent(values, seen("fit"), seen("continuum")));
    const largest = Math.max(...extent(seen("residual"), [3 * result.noise]).map(Math.abs));
    hold(residual.y_range, [-largest, largest]);
    // One line with a huge error must not flatten the others.
    const tops = lines.top.map((top, index) => Math.min(top, 2 * lines.y[index]));
    hold(sticks.y_range, extent([0], inSight(sticks.x_range, lines.x, tops)));
    sticks.y_range.start = 0;
  }

  #showTrends({ trend, result }) {
    // Bokeh's time axis is in UTC.
    const offset = 60e3 * new Date().getTimezoneOffset();
    const x = floats(trend.time.map((time) => 1e3 * time - offset));
    const origin = this.#originOf(trend);
    const name = origin ? `Position ${origin < 0 ? "+" : "−"} ${Math.abs(origin)}` : "Position";
    say("position-caption", inUnit(name, result.unit));
    for (const [column, zero] of [["position", origin], ["intensity", 0]]) {
      const y = floats(trend[column]).map((value) => value - zero);
      const [bottom, top] = [-1, 1].map((sign) => y.map((value, index) => value + sign * trend[`${column}_sigma`][index]));
      this.part(`${column}-trend`).data = { x, y, bottom, top };
      const { x_range, y_range } = this.part(column);
      const length = Math.max(x.at(-1) - x[0], 10e3);
      if (x.length) x_range.setv({ start: x.at(-1) - 1.02 * length, end: x.at(-1) + 0.02 * length });
      // One scan with a huge error must not flatten the rest.
      const sigmas = floats(trend[`${column}_sigma`].filter((sigma) => sigma !== null)).sort();
      const typical = sigmas[sigmas.length >> 1] ?? 0;
      const [low, high] = extent(y);
      hold(y_range, [low - typical, high + typical]);
    }
  }

  /** Drifts are far smaller than positions, so they are drawn from a round origin that stays put. */
  #originOf({ position, position_sigma }) {
    const known = position.findIndex((value) => value !== null);
    if (known < 0) return 0;
    const key = `${this.#frame.viewer} ${this.#frame.chosen} ${this.#frame.result.unit}`;
    if (this.#origin.key !== key) {
      const step = 10 ** Math.floor(Math.log10(10 * position_sigma[known] || 1));
      this.#origin = { key, value: Number((Math.round(position[known] / step) * step).toPrecision(15)) };
    }
    return this.#origin.value;
  }
}
