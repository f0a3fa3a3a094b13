// Asks the view's process for the scan and for the trends, shows them, and asks again.
import { asQuery, Choices } from "./choices.js";
import { element, say } from "./dom.js";
import { OF_SCAN, save, trendRows } from "./download.js";
import { clock } from "./format.js";
import { showHealth, showState } from "./health.js";
import { nearest } from "./lines.js";
import { embed, loadFigures } from "./panel.js";
import { Spectrum } from "./spectrum.js";
import { showLines } from "./table.js";
import { makeStrips, Trends } from "./trends.js";
import { showWatches } from "./watches.js";

const [SCAN_PAUSE_MS, TREND_PAUSE_MS] = [250, 1000];
const [PATIENCE_MS, WHOLE_PATIENCE_MS] = [5e3, 60e3];

const doc = await loadFigures();
const watchStrips = makeStrips(doc);
const panels = await embed(doc);
const choices = new Choices([...element("span").options].map((option) => option.value));
const spectrum = new Spectrum(panels, choices, {
  choose: chooseLine,
  unchoose: restoreLine,
  whenDrawn: () => showLines(spectrum, choices.line.track),
});
const trends = new Trends(panels, watchStrips, plotWatch);

let isFrozen = false;
let hasChosen = false;
/** The scan that is shown was thinned for this zoom. */
let thinnedFor = "";
/** This was the choice of a line before the last click. */
let earlier = null;
/** These are the newest result's, and go on while the scan is frozen. */
let watches = [];
let trendRequests = 0;

async function ask(path, query, patience = PATIENCE_MS) {
  const response = await fetch(`${path}?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(patience) });
  return response.json();
}

/** Fetch the scan on the screen, with all its samples. */
async function wholeScan() {
  const { data } = spectrum;
  const whole = data.is_whole ? data : (await ask("frame", { whole: data.key }, WHOLE_PATIENCE_MS)).spectrum;
  if (!whole) throw new Error("the view no longer holds all the samples of this scan");
  return whole;
}

const plotted = () => choices.plotted(watches, watchStrips.length);

async function refreshScan() {
  const [low, high] = spectrum.zoom ?? [0, 0];
  const known = isFrozen ? "all" : thinnedFor === `${low} ${high}` ? spectrum.data.key : "";
  const frame = await ask("frame", { low, high, known }).catch(() => null);
  if (!frame) {
    const notice = "`linestream view` does not answer. What is shown is out of date, and resumes when it is back.";
    return showState("disconnected", "lost", [notice]);
  }
  watches = frame.watches ?? [];
  showWatches(watches, plotted(), watchStrips.length);
  if (frame.spectrum && !isFrozen) {
    thinnedFor = `${low} ${high}`;
    showScan(frame.spectrum);
  }
  showHealth(frame, isFrozen ? null : spectrum.data?.result.time);
}

function showScan(data) {
  const { result } = data;
  say("summary", `${result.sequence} at ${clock(result.time)}, reduced χ² ${result.reduced_chi2.toFixed(2)}`);
  say("scan-flags", result.flags.join(", "));
  spectrum.show(data);
  // Until the user chooses, it is the strongest line; but one that is nearly as strong does not give way.
  const strongest = nearest(spectrum.lines, (line) => -line.intensity);
  const isOutshone = !(spectrum.chosen?.intensity > strongest?.intensity / 2);
  if (!choices.line.track || (!hasChosen && isOutshone)) followLine(strongest);
}

async function refreshTrends() {
  if (!spectrum.data) return;
  const [request, known, asked, { result }] = [++trendRequests, watches, plotted(), spectrum.data];
  const query = [["span", choices.span], ...Object.entries(choices.line), ...asQuery(asked)];
  const data = await ask("trend", query).catch(() => null);
  if (!data || request !== trendRequests) return;
  if (choices.line.track && choices.line.run !== result.run && !isFrozen) {
    choices.line = { run: data.successor?.[0] ?? "", track: data.successor?.[1] ?? 0 };
    thinnedFor = "";
  }
  trends.show(data, asked, known, result.unit);
}

function chooseLine(line) {
  earlier = [choices.line, hasChosen];
  hasChosen ||= Boolean(line);
  followLine(line);
}

function restoreLine() {
  if (earlier) [choices.line, hasChosen] = earlier;
  refreshTrends();
}

function followLine(line) {
  if (!line?.track) return;
  choices.line = { run: spectrum.data.result.run, track: line.track };
  spectrum.draw();
  refreshTrends();
}

/** Plot a watch's `key`, which is its main value by default. With null, stop plotting it. */
function plotWatch(name, key) {
  choices.watches = plotted();
  if (key === null) choices.watches.delete(name);
  else choices.watches.set(name, key);
  choices.keep();
  showWatches(watches, plotted(), watchStrips.length);
  refreshTrends();
}

async function toggleFreeze() {
  if (!spectrum.data) return;
  isFrozen = !isFrozen;
  document.body.dataset.frozen = isFrozen;
  element("freeze").setAttribute("aria-pressed", isFrozen);
  const whole = isFrozen && (await wholeScan().catch(() => null));
  if (isFrozen && whole?.key === spectrum.data.key) showScan(whole);
}

async function download(select) {
  const kind = select.value;
  select.value = "";
  if (!spectrum.data) return;
  if (kind === "trends") return save(spectrum.data.result, kind, trendRows(trends));
  const whole = await wholeScan();
  save(whole.result, kind, OF_SCAN[kind](whole, spectrum.zoom));
}

function connectControls() {
  const on = (id, kind, handle) => element(id).addEventListener(kind, handle);
  const chooseRow = (target) => chooseLine(spectrum.lines[target.closest("tr")?.dataset.index]);
  for (const name of ["log", "net"]) {
    element(name).setAttribute("aria-pressed", choices[name]);
    on(name, "click", () => {
      element(name).setAttribute("aria-pressed", (choices[name] = !choices[name]));
      choices.keep();
      spectrum.draw();
    });
  }
  element("span").value = choices.span;
  on("span", "change", ({ target }) => {
    choices.span = target.value;
    choices.keep();
    refreshTrends();
  });
  on("freeze", "click", toggleFreeze);
  on("download", "change", ({ target }) => download(target).catch((error) => alert(`The download failed: ${error.message}`)));
  // On a closed menu, these keys would choose the next entry, and so download it.
  on("download", "keydown", (event) => {
    if (!/^(Arrow|Page|Home|End|\S$)/.test(event.key) || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    event.target.showPicker?.();
  });
  on("unzoom", "click", () => spectrum.showAll());
  on("rows", "click", ({ target }) => chooseRow(target));
  on("rows", "keydown", ({ target, key }) => key === "Enter" && chooseRow(target));
  on("watch-rows", "change", ({ target }) => plotWatch(target.value, target.checked ? undefined : null));
  new ResizeObserver(() => {
    for (const panel of Object.values(panels)) panel.measure();
    spectrum.draw();
    trends.draw();
  }).observe(element("scan"));
}

async function repeat(refresh, pause) {
  for (;;) {
    await refresh().catch((error) => {
      showState("error", "lost", [`The page cannot show this scan: ${error}`]);
      reportError(error);
    });
    await new Promise((resolve) => setTimeout(resolve, pause));
    // A hidden tab gets no animation frames, and so rests.
    await new Promise(requestAnimationFrame);
  }
}

connectControls();
repeat(refreshScan, SCAN_PAUSE_MS);
repeat(refreshTrends, TREND_PAUSE_MS);
