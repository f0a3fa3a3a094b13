// Draws the bars above the trends: a lane for each alarm, and one for changes of the settings and restarts.
import { element, make, resize, widthOf, write } from "./dom.js";
import { clock, duration, settingsText, shortened } from "./format.js";

const LABEL_GAP = 8;
const MAX_LETTERS = 28;

/** `left` gives a time's place in pixels, out of `width`. */
export function showLanes({ alarms, marks }, left, width) {
  const lanes = alarms.map(({ name, spells }) => ({
    heading: "alarm",
    className: "spell",
    items: spells.map(([start, end, , hasStart]) => {
      const title = `${name}: ${hasStart ? "" : "before "}${clock(start)}, for ${hasStart ? "" : "over "}${duration(end - start)}`;
      return { start, end, text: name, title };
    }),
  }));
  const changes = marks.map(({ time, restart, settings }) => {
    const text = [restart && "restart", settingsText(settings)].filter(Boolean).join(", ");
    return { start: time, end: time, text, title: `${text}: ${clock(time)}` };
  });
  if (changes.length) lanes.push({ heading: "change", className: "mark", items: changes });
  const nodes = resize(element("lanes"), lanes.length, newLane);
  lanes.forEach(({ heading, className, items }, index) => {
    const [name, track] = nodes[index].children;
    write(name, heading);
    const bars = resize(track, items.length, () => make("div"));
    let free = -Infinity;
    items.forEach(({ start, end, text: whole, title }, at) => {
      const text = shortened(whole, MAX_LETTERS);
      const [from, to, needed] = [Math.max(left(start), 0), left(end), widthOf(text) + LABEL_GAP];
      // A label with no room after its bar goes before it. Of changes in quick succession, the last is in force.
      const next = className === "mark" && at + 1 < items.length ? left(items[at + 1].start) : Infinity;
      const indent = from + needed > width ? -needed : 0;
      const fits = from + indent >= free && from + indent + needed <= next;
      if (fits) free = from + indent + needed;
      Object.assign(bars[at], { className, title });
      Object.assign(bars[at].style, { left: `${from}px`, width: `${to - from}px`, textIndent: indent ? `${indent}px` : "" });
      write(bars[at], fits ? text : "");
    });
  });
}

function newLane() {
  const lane = make("div", "lane");
  lane.append(make("span"), make("div"));
  return lane;
}
