// A panel is one plot of figures.py, and the layer above it that holds the cursor and the labels.
import { element, make } from "./dom.js";
import { LINEAR } from "./scales.js";

const ROOM = 0.08;
const ROUNDING = 1e-12;
const MAX_SLACK = 1.5;
const PIXELS_PER_TICK = { x: 85, time: 120, y: 28 };
const MAX_TICKS = 6;

export async function loadFigures() {
  return Bokeh.require("document").Document.from_json(await (await fetch("figures")).json());
}

/** Each of the document's roots goes into the element of its name. Returns their Panels, by name. */
export async function embed(doc) {
  await Bokeh.embed.add_document_standalone(doc, document.body, doc.roots().map((root) => element(root.name)));
  return Object.fromEntries(doc.roots().map((root) => [root.name, new Panel(doc, root)]));
}

class Panel {
  #doc;
  #plot;
  #overlay = make("div", "overlay");
  #cursor = make("div", "cursor");
  #box = make("div", "box");
  #heldFor = null;

  constructor(doc, plot) {
    [this.#doc, this.#plot] = [doc, plot];
    this.element = element(plot.name);
    this.labels = make("div", "labels");
    this.#overlay.style.inset = ["top", "right", "bottom", "left"].map((side) => `${plot[`min_border_${side}`]}px`).join(" ");
    this.#overlay.append(this.labels, this.#cursor, this.#box);
    // Bokeh would take the focus, and draw a ring around the plot.
    for (const child of this.element.children) child.inert = true;
    this.element.append(this.#overlay);
    this.showCursor(null);
    this.showBox(null);
    this.measure();
  }

  /** Call when the size has changed. */
  measure() {
    [this.width, this.height] = [this.#overlay.clientWidth, this.#overlay.clientHeight];
    const [axis] = this.#plot.below;
    const pixels = axis.type === "DatetimeAxis" ? PIXELS_PER_TICK.time : PIXELS_PER_TICK.x;
    axis.ticker.desired_num_ticks = Math.max(Math.round(this.width / pixels), 2);
  }

  part(name) {
    return this.#doc.get_model_by_name(`${this.#plot.name}-${name}`);
  }

  set isFilled(isFilled) {
    this.element.classList.toggle("filled", isFilled);
  }

  get range() {
    return [this.#plot.x_range.start, this.#plot.x_range.end];
  }

  set range([start, end]) {
    if (start < end) this.#plot.x_range.setv({ start, end });
  }

  /** Return the place on the axis under a pointer. */
  at(clientX) {
    const [start, end] = this.range;
    return start + ((end - start) * (clientX - this.#overlay.getBoundingClientRect().left)) / this.width;
  }

  left(x) {
    const { start, end } = this.#plot.x_range;
    return (this.width * (x - start)) / (end - start);
  }

  top(y) {
    const { start, end } = this.#plot.y_range;
    return (this.height * (end - y)) / (end - start);
  }

  /**
   * Keep the height's range while the data fits it fairly, so that the axis does not shake with the noise.
   * A new `subject` gets a new range. `headroom` is in pixels. Returns the value from which the ticks count.
   */
  hold([low, high], { scale = LINEAR, subject = null, headroom = 0, fromZero = false, mayShift = false } = {}) {
    const range = this.#plot.y_range;
    if (low > high || !this.height) return 0;
    const size = high - low > ROUNDING * Math.abs(high) ? high - low : Math.abs(high) || 1;
    const top = high + (size * headroom) / Math.max(this.height - headroom, headroom);
    const wanted = { start: fromZero ? 0 : low - ROOM * size, end: top + ROOM * size };
    const isLoose = range.end - range.start > MAX_SLACK * (wanted.end - wanted.start);
    if (low < range.start || top > range.end || isLoose || subject !== this.#heldFor) range.setv(wanted);
    this.#heldFor = subject;
    const count = Math.min(Math.max(this.height / PIXELS_PER_TICK.y, 2.5), MAX_TICKS);
    const { origin, ticks } = scale.ticks(range.start, range.end, count, mayShift);
    const [axis] = this.#plot.left;
    axis.ticker.ticks = ticks.map(([place]) => place);
    axis.major_label_overrides = new Map(ticks);
    return origin;
  }

  showCursor(x) {
    this.#cursor.hidden = x === null;
    if (x !== null) this.#cursor.style.left = `${this.left(x)}px`;
  }

  showBox(range) {
    this.#box.hidden = !range;
    if (!range) return;
    const [left, right] = range.map((x) => this.left(x));
    Object.assign(this.#box.style, { left: `${left}px`, width: `${right - left}px` });
  }
}
