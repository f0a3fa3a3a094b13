// Fills the table of the lines that are in sight.
import { copyOf, element, resize, say, write } from "./dom.js";
import { inUnit, toStep, withSigma } from "./format.js";

let revealed = "";

/** The table scrolls when `choice`, the chosen track, or the zoom has changed. */
export function showLines({ lines, linesInSight, chosen, zoom, data: { result } }, choice) {
  const isAll = linesInSight.length === lines.length;
  say("count", isAll ? String(lines.length) : `${linesInSight.length} of ${lines.length} in sight`);
  say("position-name", inUnit("Position", result.unit));
  const rows = resize(element("rows"), linesInSight.length, () => copyOf("line-row"));
  linesInSight.forEach((line, index) => {
    const row = rows[index];
    const snr = line.snr < 1e6 ? line.snr.toFixed(0) : line.snr.toExponential(0);
    const width = line.width ? toStep(line.width, Math.max(line.width_sigma, line.width / 1e3)) : "";
    const cells = [...withSigma(line.position, line.position_sigma), ...withSigma(line.intensity, line.intensity_sigma), width, snr];
    cells.forEach((text, column) => write(row.cells[column], text));
    row.cells[4].title = withSigma(line.width, line.width_sigma).join(" ");
    const [title, flags] = row.lastElementChild.children;
    write(title, line.title);
    write(flags, line.flags.join(", "));
    flags.classList.toggle("mild", !line.isFlagged);
    row.dataset.index = line.index;
    row.style.setProperty("--colour", line.colour);
    row.setAttribute("aria-current", line === chosen);
  });
  const occasion = `${choice} ${zoom}`;
  if (rows.length && revealed !== occasion) {
    revealed = occasion;
    reveal(rows[Math.max(linesInSight.indexOf(chosen), 0)]);
  }
}

/** Scroll the table, and never the page, to a row. */
function reveal(row) {
  const box = row.closest(".scroll");
  const place = row.offsetTop - box.scrollTop;
  if (place < row.offsetHeight || place > box.clientHeight - row.offsetHeight) box.scrollTop = row.offsetTop - box.clientHeight / 2;
}
