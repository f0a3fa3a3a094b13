// What each kind of watch measures, and the table of their present values.
import { copyOf, element, resize, say, write } from "./dom.js";
import { withSigma } from "./format.js";
import { COLOURS } from "./lines.js";

// The first of each kind is its main value.
const QUANTITIES = {
  line: ["intensity", "position"],
  ratio: ["ratio"],
  spacing: ["spacing"],
  laser: ["side_mode_suppression", "mode_count", "mode_spacing", "position", "intensity"],
};

export const quantitiesOf = (watch) => QUANTITIES[watch.kind] ?? [];
export const inWords = (key) => key.replaceAll("_", " ");
export const colourOf = (watched, name) => COLOURS[Object.keys(watched).indexOf(name) % COLOURS.length];

export function unitOf(key, axisUnit) {
  if (key === "side_mode_suppression") return "dB";
  return ["position", "spacing", "mode_spacing"].includes(key) ? axisUnit : "";
}

/** `plotted` maps the names that have a trend to their quantities. */
export function showWatches({ watched, unit }, plotted, most) {
  const watches = Object.entries(watched);
  element("watches").hidden = !watches.length;
  say("watch-hint", watches.length > most ? `Tick up to ${most} for a trend` : "Tick for a trend");
  const rows = resize(element("watch-rows"), watches.length, () => copyOf("watch-row"));
  watches.forEach(([name, watch], index) => {
    const row = rows[index];
    const key = plotted.get(name) ?? quantitiesOf(watch)[0];
    const [value, sigma] = withSigma(watch[key], watch[`${key}_sigma`]);
    const box = row.querySelector("input");
    Object.assign(box, { value: name, checked: plotted.has(name), disabled: !plotted.has(name) && plotted.size >= most });
    row.style.setProperty("--colour", colourOf(watched, name));
    write(row.querySelector("span"), name);
    write(row.querySelector("small"), inWords(key));
    write(row.cells[2], value);
    write(row.cells[3], `${sigma} ${unitOf(key, unit)}`);
    write(row.cells[4], [...(watch.detected ? [] : ["not detected"]), ...watch.flags].join(", "));
  });
}
