// Follows the mouse and fingers on a plot. A finger that moves up or down scrolls the page.

const MIN_DRAG_PIXELS = 6;
const ZOOM_PER_PIXEL = 1 / 400;
const PIXELS_PER_WHEEL_LINE = 30;

/** `point` gets the place on the axis under the pointer, or null. A finger leaves its place behind. */
export function followPointer(panel, point) {
  for (const kind of ["pointermove", "pointerdown"]) panel.element.addEventListener(kind, (event) => point(panel.at(event.clientX)));
  panel.element.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && point(null));
}

/** `zoom` gets a range, or null for all; `tap` gets a place; `untap` says that the last tap began a double-click. */
export function enableZoom(panel, { zoom, tap, untap, isZoomed }) {
  const pointers = new Map();
  let isDragging = false;
  const on = (kind, handle) => panel.element.addEventListener(kind, handle, { passive: false });
  const selection = ({ place }, event) => [place, panel.at(event.clientX)].sort((a, b) => a - b);

  on("pointerdown", (event) => {
    if (event.button) return;
    const moves = event.shiftKey || (event.pointerType !== "mouse" && isZoomed());
    pointers.set(event.pointerId, { first: event.clientX, now: event.clientX, place: panel.at(event.clientX), moves });
    isDragging = pointers.size > 1;
    if (isDragging) for (const pointer of pointers.values()) pointer.moves = true;
    panel.showBox(null);
    panel.element.setPointerCapture(event.pointerId);
  });
  on("pointermove", (event) => {
    const pointer = pointers.get(event.pointerId);
    if (!pointer) return;
    pointer.now = event.clientX;
    isDragging ||= Math.abs(pointer.now - pointer.first) > MIN_DRAG_PIXELS;
    if (!isDragging) return;
    if (pointer.moves) zoom(underPointers(panel, ...pointers.values()));
    else panel.showBox(selection(pointer, event));
  });
  for (const kind of ["pointerup", "pointercancel"]) {
    on(kind, (event) => {
      const pointer = pointers.get(event.pointerId);
      pointers.delete(event.pointerId);
      panel.showBox(null);
      if (!pointer || kind === "pointercancel") return;
      if (!pointer.moves && Math.abs(pointer.now - pointer.first) > MIN_DRAG_PIXELS) zoom(selection(pointer, event));
    });
  }
  on("click", (event) => !isDragging && event.detail < 2 && tap(panel.at(event.clientX)));
  on("dblclick", () => {
    untap();
    zoom(null);
  });
  on("wheel", (event) => {
    if (event.deltaY >= 0 && !isZoomed()) return;
    event.preventDefault();
    const pixels = event.deltaMode ? PIXELS_PER_WHEEL_LINE : 1;
    const [place, factor] = [panel.at(event.clientX), Math.exp(pixels * event.deltaY * ZOOM_PER_PIXEL)];
    const centre = panel.at(event.clientX + pixels * event.deltaX);
    zoom(panel.range.map((end) => centre + factor * (end - place)));
  });
}

/** Return the range in which each pointer is again over the place where it came down. */
function underPointers(panel, first, second) {
  const here = panel.at(first.now);
  const factor = second ? Math.abs((second.place - first.place) / (panel.at(second.now) - here)) : 1;
  return panel.range.map((end) => first.place + factor * (end - here));
}
