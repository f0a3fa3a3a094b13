// Fills the table of the watches. Each has a `name`, a `reading`, its `quantities` and the axis's `unit`.
import { copyOf, element, resize, say, write } from "./dom.js";
import { withSigma } from "./format.js";
import { COLOURS } from "./lines.js";

export const inWords = (key) => key.replaceAll("_", " ");
export const colourOf = (index) => COLOURS[index % COLOURS.length];

export function unitOf(key, axisUnit) {
  if (key === "side_mode_suppression") return "dB";
  return /position|spacing|width|drift/.test(key) ? axisUnit : "";
}

/** `plotted` maps the names that have a trend to their quantities. */
export function showWatches(watches, plotted, limit) {
  element("watches").hidden = !watches.length;
  say("watch-hint", watches.length > limit ? `Tick up to ${limit} for a trend` : "Tick for a trend");
  const rows = resize(element("watch-rows"), watches.length, () => copyOf("watch-row"));
  watches.forEach(({ name, reading: watch, quantities, unit }, index) => {
    const row = rows[index];
    const key = plotted.get(name) ?? quantities[0] ?? "";
    const [value, sigma] = withSigma(watch[key], watch[`${key}_sigma`]);
    const box = row.querySelector("input");
    Object.assign(box, { value: name, checked: plotted.has(name), disabled: !plotted.has(name) && plotted.size >= limit });
    row.style.setProperty("--colour", colourOf(index));
    write(Object.assign(row.querySelector("span"), { title: name }), name);
    write(row.querySelector("small"), inWords(key));
    write(row.cells[2], value);
    write(row.cells[3], `${sigma} ${unitOf(key, unit)}`);
    write(row.cells[4], [...(watch.detected ? [] : ["not detected"]), ...watch.flags].join(", "));
  });
}
