// Writes the lines' names above their peaks, as many as fit without touching each other or the trace.
import { make, resize, widthOf, write } from "./dom.js";
import { shortened } from "./format.js";

const HEIGHT = 14;
const GAP = 4;
const MAX_LETTERS = 30;
const MAX_LABELS = 40;
const RIVAL_HEIGHT = 0.2;
const MAX_TRIED = 300;
// A label that is more pixels than this from its peak no longer plainly belongs to it.
const LONGEST_LEADER = { named: 60, other: 32 };
export const HEADROOM = 2 * HEIGHT;

/** `x` and each of `curves` are what is drawn; the last of those is the fit. */
export function showLabels(panel, lines, chosen, x, curves) {
  const { skyline, fitTop } = outline(panel, x, curves);
  const rank = (line) => 2 * (line === chosen) + Boolean(line.title);
  const ranked = [...lines].sort((a, b) => rank(b) - rank(a) || Math.abs(b.height) - Math.abs(a.height));
  const peaks = ranked
    .flatMap((line) => line.peaks.map((peak) => ({ line, left: Math.round(panel.left(peak)) })))
    .filter(({ left }) => left >= 0 && left <= panel.width)
    .slice(0, MAX_TRIED);
  const placed = [];
  for (const { line, left } of peaks) {
    const text = shortened(line.label, MAX_LETTERS);
    const reach = LONGEST_LEADER[rank(line) ? "named" : "other"];
    const isRival = (other) => other.line !== line && Math.abs(other.line.height) > RIVAL_HEIGHT * Math.abs(line.height);
    const rivals = peaks.filter(isRival).map((other) => other.left);
    const box = findRoom(left, widthOf(text), { skyline, placed, rivals }, reach);
    if (box) placed.push({ ...box, line, text, leader: left, foot: fitTop[left] });
    if (placed.length === MAX_LABELS) break;
  }
  const nodes = resize(panel.labels, 2 * placed.length, (index) => make(index % 2 ? "span" : "i"));
  placed.forEach(({ line, text, left, bottom, leader, foot }, index) => {
    const [stem, label] = [nodes[2 * index], nodes[2 * index + 1]];
    const color = line.colour;
    write(label, text);
    label.className = line === chosen ? "chosen" : "";
    Object.assign(label.style, { color, left: `${left}px`, top: `${bottom - HEIGHT}px` });
    Object.assign(stem.style, { color, left: `${leader}px`, top: `${bottom}px`, height: `${Math.max(foot - bottom - 2, 0)}px` });
  });
}

/** For each column of pixels, find the top of all that is drawn, and that of the fit. */
function outline(panel, x, curves) {
  const tops = curves.map((curve) => {
    const top = new Float64Array(panel.width + 1).fill(panel.height);
    for (let index = 1; index < x.length; index++) {
      const [from, to] = [x[index - 1], x[index]].map((place) => Math.round(panel.left(place)));
      const [first, last] = [panel.top(curve[index - 1]), panel.top(curve[index])];
      for (let column = Math.max(Math.min(from, to), 0); column <= Math.min(Math.max(from, to), panel.width); column++) {
        const here = from === to ? last : first + ((last - first) * (column - from)) / (to - from);
        if (here < top[column]) top[column] = here;
      }
    }
    return top;
  });
  return { skyline: tops[0].map((_, column) => Math.min(...tops.map((top) => top[column]))), fitTop: tops.at(-1) };
}

/** Find the lowest free place: centred on the peak, or else to one side of it, and if possible over no rival peak. */
function findRoom(peak, width, { skyline, placed, rivals }, reach) {
  const boxes = [0.5, 0.03, 0.97].map((share, rank) => {
    const left = Math.max(Math.min(peak - share * width, skyline.length - width - 2), 1);
    const right = left + width;
    let bottom = Math.min(...skyline.subarray(Math.floor(left), Math.ceil(right) + 1)) - GAP;
    const beside = placed.filter((other) => other.left < right + 2 * GAP && other.right > left - 2 * GAP);
    for (const other of beside.sort((a, b) => b.bottom - a.bottom)) {
      const crossesLeader = other.leader > left - 2 && other.leader < right + 2 && bottom > other.bottom;
      if (crossesLeader || Math.abs(bottom - other.bottom) < HEIGHT) bottom = other.bottom - HEIGHT;
    }
    const isCrossed = beside.some((other) => other.bottom > bottom && other.left < peak && other.right > peak);
    const covers = rivals.some((other) => other > left && other < right);
    const rise = skyline[peak] - bottom;
    return { left, right, bottom, rise, cost: rise + HEIGHT * (Boolean(rank) / 2 + covers + 2 * isCrossed) };
  });
  return boxes.filter(({ bottom, rise }) => bottom >= HEIGHT && rise <= reach).sort((a, b) => a.cost - b.cost)[0];
}
