// Shows the daemon's state, its warnings and its counters.
import { element, fill, say, write } from "./dom.js";
import { duration, milliseconds, settingsText } from "./format.js";

const NO_CONTROL = "does not answer this view, so there are no curves, and trends begin when the view did";

export function showState(state, tone, notices, alarms = []) {
  say("state", state);
  document.body.dataset.tone = tone;
  document.title = `${element("name").textContent}: ${[state, ...alarms].join(", ")}`;
  fill(element("notices"), notices, () => "p");
}

/** `lastScan` is the time of the scan that is shown. */
export function showHealth({ address, status, silence, answers }, lastScan) {
  say("address", address);
  document.body.dataset.stale = ["starting", "connecting"].includes(status?.state);
  showProgress(silence === null && status?.progress);
  if (!status) {
    const advice = "Does it publish there, and does it allow this client's key?";
    return showState("disconnected", "lost", [`No daemon has been heard at ${address}. ${advice}`]);
  }
  say("name", status.instrument);
  say("identity", status.identity);
  fill(element("raised"), status.alarms.map((name) => `alarm: ${name}`), () => "span");
  fill(element("facts"), facts(status, answers, lastScan).flat(), (index) => (index % 2 ? "dd" : "dt"));
  if (silence !== null || status.state === "stopped") {
    const what = status.state === "stopped" ? "was stopped" : "fell silent";
    const when = silence === null ? "just now" : `${duration(silence)} ago`;
    const notice = `The daemon ${what} ${when}. What is shown is out of date, and resumes when the daemon is back.`;
    return showState("disconnected", "lost", [notice]);
  }
  const notices = Object.entries(status.warnings).map(([code, sentence]) => `${code}: ${sentence}`);
  const tone = status.state === "running" && !notices.length ? "good" : "doubt";
  if (status.state === "starting") notices.push("The solver is loading.");
  showState(status.state, tone, notices, status.alarms);
}

/** Show the progress of a scan that is taken point by point. */
function showProgress(progress) {
  element("progress").hidden = !progress;
  if (!progress) return;
  const [bar, text] = element("progress").children;
  Object.assign(bar, { max: progress.total, value: progress.done });
  write(text, `point ${progress.done} of ${progress.total}${progress.seconds_left === null ? "" : `, ${duration(progress.seconds_left)} left`}`);
}

function facts(status, answers, lastScan) {
  const { acquired, published, pending, dropped, ...others } = status.counters;
  const counted = (counts) => Object.entries(counts).filter(([, n]) => n).map(([name, n]) => `${n} ${name.replaceAll("_", " ")}`);
  const timing = (stage) => stage && `${milliseconds(stage.median)} median, ${milliseconds(stage.p99)} at 99 %`;
  return [
    ["Scans", `${acquired} acquired, ${published} published, ${pending} pending`],
    ["Dropped", counted(dropped).join(", ") || "none"],
    ["Also", counted(others).join(", ")],
    ["Last scan", lastScan && `${duration(status.time - lastScan)} ago`],
    ["Solving", timing(status.stages.solve)],
    ["Latency", timing(status.stages.latency)],
    ["Settings", settingsText(status.settings)],
    ["Calibration", status.calibration + (status.dark ? `, dark taken ${duration(status.time - status.dark)} ago` : "")],
    ["Control", answers === false && NO_CONTROL],
    ["Process", `up ${duration(status.uptime)}, ${Math.round(status.memory_bytes / 1e6)} MB`],
  ].filter(([, text]) => text);
}
