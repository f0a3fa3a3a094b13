// Draws strips on one time axis: a quantity of each ticked watch, then the chosen line's intensity and position.
import { copyOf, element, make, resize, say, write } from "./dom.js";
import { clock, inUnit, toStep, withSigma } from "./format.js";
import { followPointer } from "./gestures.js";
import { showLanes } from "./lanes.js";
import { nearest } from "./lines.js";
import { extent, floats } from "./scales.js";
import { colourOf, inWords, unitOf } from "./watches.js";

const SHORTEST_MS = 10e3;
const [LINE_COLOUR, UNDETECTED_COLOUR] = ["#3e4c59", "#9aa5b1"];
const ERROR_NAMES = { noise: "noise only", sigma: "whole error" };
const OF_LINE = ["intensity", "position"];

/** Call this before the plots are embedded. It returns the names of those for watches. */
export function makeStrips(doc) {
  const names = doc.roots().map((root) => root.name).filter((name) => !element(name));
  for (const name of names) {
    const strip = copyOf("strip");
    strip.querySelector(".plot").id = name;
    strip.hidden = !OF_LINE.includes(name);
    element("strips").append(strip);
  }
  return names.filter((name) => !OF_LINE.includes(name));
}

export class Trends {
  #watchPanels;
  #linePanels;
  #cursor = null;
  data = null;
  /** Each strip has its panel, title, key, unit and colour, and the arrays value, error and detected. */
  series = [];

  /** `pick` gets a watch's name and the quantity that the user wants of it. */
  constructor(panels, watchStrips, pick) {
    [this.#watchPanels, this.#linePanels] = [watchStrips, OF_LINE].map((names) => names.map((name) => panels[name]));
    for (const panel of [...this.#watchPanels, ...this.#linePanels]) {
      followPointer(panel, (place) => {
        this.#cursor = place;
        this.#showValues();
      });
      const select = part(panel, "select");
      select.addEventListener("change", () => pick(select.name, select.value));
    }
  }

  /** `plotted` maps the watches that were asked for to their quantities. */
  show(data, plotted, watches, unit) {
    this.data = data;
    const ofWatches = [...plotted].map(([title, key], index) => {
      const number = watches.findIndex(({ name }) => name === title);
      const choices = watches[number].quantities;
      return { panel: this.#watchPanels[index], title, key, colour: colourOf(number), choices, ...data.watches[index] };
    });
    const title = lineTitle(data);
    const ofLine = OF_LINE.map((key, index) => ({ panel: this.#linePanels[index], title, key, colour: LINE_COLOUR, choices: [], ...data.line[key] }));
    this.series = [...ofWatches, ...ofLine].map((series) => ({ ...series, unit: unitOf(series.key, unit) }));
    this.#watchPanels.forEach((panel, index) => (panel.element.parentElement.hidden = index >= plotted.size));
    this.draw();
  }

  draw() {
    if (!this.data) return;
    const x = floats(this.data.time.map(onAxis));
    const length = Math.max(x.at(-1) - x[0], SHORTEST_MS);
    for (const series of this.series) {
      series.panel.measure();
      series.panel.range = [x.at(-1) - 1.01 * length, x.at(-1) + 0.01 * length];
      this.#drawStrip(series, x);
    }
    const [panel] = this.#linePanels;
    showLanes(this.data, (time) => panel.left(onAxis(time)), panel.width);
    this.#showValues();
  }

  #drawStrip({ panel, title, key, unit, colour, choices, value, error, detected }, x) {
    const y = floats(value);
    const [bottom, top] = [-1, 1].map((sign) => y.map((own, index) => own + sign * error[index]));
    panel.part("points").data = { x, y, bottom, top, colour: value.map((_, index) => (detected?.[index] === false ? UNDETECTED_COLOUR : colour)) };
    const spells = this.data.alarms.filter(({ watch }) => detected && watch === title).flatMap((alarm) => alarm.spells);
    panel.part("alarms").data = { start: spells.map(([start]) => onAxis(start)), end: spells.map(([, end]) => onAxis(end)) };
    panel.part("marks").data = { x: this.data.marks.map(({ time }) => onAxis(time)) };
    panel.isFilled = x.length > 0;
    // One scan with a huge error must not flatten the rest.
    const errors = floats(error.filter((own) => own !== null)).sort();
    const typical = errors[errors.length >> 1] ?? 0;
    const [low, high] = extent(y);
    const origin = panel.hold([low - typical, high + typical], { subject: detected ? `${title} ${key}` : null, mayShift: true });

    write(part(panel, "h3"), title);
    part(panel, "h3").style.color = colour;
    const select = part(panel, "select");
    resize(select, choices.length, () => make("option"));
    choices.forEach((choice, index) => write(Object.assign(select.options[index], { value: choice }), inWords(choice)));
    Object.assign(select, { name: title, hidden: choices.length < 2 });
    if (document.activeElement !== select) select.value = key;
    const shift = origin ? `${origin < 0 ? "+" : "−"} ${Math.abs(origin)}` : "";
    write(part(panel, ".what"), inUnit(`${select.hidden ? key : ""} ${shift}`.trim(), unit));
  }

  /** Show the values under the cursor, or else the newest. */
  #showValues() {
    if (!this.data) return;
    const { time, is_reading } = this.data;
    const pointed = this.#cursor === null ? null : nearest(time.keys(), (at) => Math.abs(onAxis(time[at]) - this.#cursor));
    const index = pointed ?? time.length - 1;
    for (const { panel, value, error, error_kind } of this.series) {
      panel.showCursor(pointed === null ? null : onAxis(time[index]));
      write(part(panel, ".value"), withSigma(value[index], error[index]).join(" "));
      write(part(panel, ".error-kind"), error[index] > 0 ? ERROR_NAMES[error_kind] : "");
    }
    say("moment", pointed !== null ? `at ${clock(time[index])}` : is_reading ? "reading the journal…" : "");
  }
}

/** It is taken from the last point that is plotted, and so cannot name another line. */
function lineTitle({ line: { position }, line_title }) {
  const last = position.value.findLastIndex((value) => value !== null);
  return line_title || (last < 0 ? "Line" : `Line ${toStep(position.value[last], 30 * position.error[last])}`);
}

const part = (panel, selector) => panel.element.parentElement.querySelector(selector);

/** Bokeh's time axis is in milliseconds of UTC. */
const onAxis = (time) => 1e3 * time - 60e3 * new Date().getTimezoneOffset();
