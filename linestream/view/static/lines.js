// Describes a scan's lines for the plots and the table.
import { toStep } from "./format.js";
import { extent } from "./scales.js";

// None is the red of the fit or of an alarm.
export const COLOURS = ["#1f6fb2", "#1e8a52", "#c27400", "#7b3fc4", "#00838f", "#b5408f"];

/**
 * Each line with a `colour`, a `title` if it is named or watched, and a `label`. `place` is where its stick is drawn,
 * and `peaks` are where it shows in the scan: once in each order of a Fabry–Pérot, counted from the anchor line.
 */
export function describe({ result, scan, fsr, anchor, offset }) {
  const watches = Object.entries(result.watched ?? {}).filter(([, watch]) => watch.kind === "line" && watch.track);
  const [low, high] = extent(scan?.axis ?? []).map((end) => end - offset);
  let before = null;
  return result.lines.map((line, index) => {
    // By its track, so that it stays; but never as its neighbour.
    const shade = line.track ?? index;
    const colour = (before = [shade, shade + 1].map((number) => COLOURS[number % COLOURS.length]).find((own) => own !== before));
    const watchedAs = watches.filter(([, watch]) => watch.track === line.track).map(([name]) => name);
    const title = [line.name, ...watchedAs].filter(Boolean).join(" · ");
    const label = [line.name?.replace(/ or .*/s, " or…"), ...watchedAs].filter(Boolean).join(" · ") || toStep(line.position, 3 * line.position_sigma);
    // The sigmas of a blend hold, so that flag alone is no reason for doubt.
    const isFlagged = line.flags.some((flag) => flag !== "blended");
    const place = fsr ? (line.position - result.lines[anchor].position + fsr) % fsr : line.position;
    const peaks = fsr ? [] : [place];
    for (let order = Math.ceil((low - place) / fsr); fsr && place + order * fsr <= high; order++) peaks.push(place + order * fsr);
    return { ...line, index, colour, title, label, isFlagged, place, peaks };
  });
}

export function nearest(items, distanceOf) {
  let [best, least] = [null, Infinity];
  for (const item of items) {
    const distance = distanceOf(item);
    if (distance < least) [best, least] = [item, distance];
  }
  return best;
}
