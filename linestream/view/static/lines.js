// What the plots and the table share about a scan's lines.
import { toStep } from "./format.js";

// None is the red of the fit or of an alarm.
export const COLOURS = ["#1f6fb2", "#1e8a52", "#c27400", "#7b3fc4", "#00838f", "#b5408f"];

/** Each line with its `peaks` on the scan's axis, a `colour`, a `title` if it is named or watched, and a `label`. */
export function describe({ result, peaks, folded, origin }) {
  const watches = Object.entries(result.watched ?? {}).filter(([, watch]) => watch.kind === "line" && watch.track);
  let before = null;
  return result.lines.map((line, index) => {
    // By its track, so that it stays; but never as its neighbour.
    const shade = line.track ?? index;
    const colour = (before = [shade, shade + 1].map((number) => COLOURS[number % COLOURS.length]).find((own) => own !== before));
    const watchedAs = watches.filter(([, watch]) => watch.track === line.track).map(([name]) => name);
    const title = [line.name, ...watchedAs].filter(Boolean).join(" · ");
    const label = [line.name?.replace(/ or .*/s, " or…"), ...watchedAs].filter(Boolean).join(" · ") || toStep(line.position, 3 * line.position_sigma);
    // The sigmas of a blend hold, so that flag alone is no reason for doubt.
    const isDoubtful = line.flags.some((flag) => flag !== "blended");
    const places = folded ? peaks[index].map((peak) => peak - (origin ?? 0)) : [line.position];
    return { ...line, index, colour, title, label, isDoubtful, peaks: places };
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
