// Asks the view's process for a frame, shows it, and asks again.
import { Plots } from "./plots.js";
import { element, showHealth, showResult, showState } from "./text.js";

const PAUSE_MS = 250;
const PATIENCE_MS = 5000;

const choice = { line: 0, viewer: "" };
let drawn = "";

function choose(number) {
  if (number) choice.line = Number(number);
}

async function nextFrame(plots) {
  const [low, high] = plots.zoom ?? [0, 0];
  const query = new URLSearchParams({ ...choice, span: element("span").value, low, high });
  const response = await fetch(`frame?${query}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
  return { ...(await response.json()), query: String(query) };
}

async function refresh(plots) {
  const asked = choice.line;
  const frame = await nextFrame(plots).catch(() => null);
  if (!frame) {
    const notice = "`linestream view` does not answer. What is shown is out of date, and resumes when it is back.";
    return showState("disconnected", "lost", [notice]);
  }
  if (choice.line === asked) Object.assign(choice, { line: frame.chosen ?? 0, viewer: frame.viewer });
  showHealth(frame);
  const key = [frame.result?.run, frame.result?.sequence, Boolean(frame.scan), frame.query].join();
  if (frame.result && key !== drawn) {
    drawn = key;
    showResult(frame);
    plots.show(frame);
  }
}

const plots = await Plots.load(choose);
element("unzoom").addEventListener("click", () => plots.showAll());
element("rows").addEventListener("click", ({ target }) => choose(target.closest("tr")?.dataset.number));
element("rows").addEventListener("keydown", ({ target, key }) => key === "Enter" && choose(target.dataset.number));
for (;;) {
  await refresh(plots).catch((error) => {
    showState("error", "lost", [`The page cannot show this scan: ${error}`]);
    reportError(error);
  });
  await new Promise((resolve) => setTimeout(resolve, PAUSE_MS));
  // A hidden tab gets no animation frames, and so rests.
  await new Promise(requestAnimationFrame);
}
