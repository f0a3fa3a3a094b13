// Saves what is shown as CSV files. Numbers keep every digit.
import { make } from "./dom.js";
import { inUnit } from "./format.js";
import { describe } from "./lines.js";

// A browser holds the whole file in memory.
const MAX_CURVE_CELLS = 5e6;
const LINGER_MS = 60e3;

function cell(value) {
  if (typeof value !== "string") return value ?? "";
  const text = value.replace(/\p{Cc}/gu, " ");
  // A spreadsheet would run it as a formula.
  const inert = /^\s*[=+\-@]/.test(text) ? `'${text}` : text;
  return /[",;]/.test(inert) ? `"${inert.replaceAll('"', '""')}"` : inert;
}

export function save({ instrument, run, sequence }, kind, rows) {
  const text = rows.map((row) => `${row.map(cell).join(",")}\n`);
  const link = make("a");
  link.href = URL.createObjectURL(new Blob(text, { type: "text/csv" }));
  link.download = `${[instrument, run, sequence, kind].join("-").replace(/[^\p{L}\p{N}_-]+/gu, "_")}.csv`;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), LINGER_MS);
}

/** Each takes a scan with all its samples, and the zoom. */
export const OF_SCAN = {
  scan: ({ scan, result }) => [
    [inUnit("position", result.unit), "signal"],
    ...(scan?.axis ?? []).map((place, index) => [place, scan.values[index] ?? NaN]),
  ],
  fit: fitRows,
  lines: ({ result, line_fields }) => [
    [...line_fields, "unit"],
    ...result.lines.map((line) => [...line_fields.map((key) => (key === "flags" ? line.flags.join(" ") : line[key])), result.unit]),
  ],
};

function fitRows(data, zoom) {
  const { axis = [], values, sigma, fit, continuum, curves = [] } = data.scan ?? {};
  const drawn = axis.map((place) => place - (data.offset ?? 0));
  const columns = { [inUnit("position", data.result.unit)]: axis, signal: values, sigma, fit, background: continuum };
  if (data.offset !== null) columns[inUnit("as drawn", data.result.unit)] = drawn;
  const indices = [...axis.keys()].filter((index) => !zoom || (drawn[index] >= zoom[0] && drawn[index] <= zoom[1]));
  const isInSight = ([first, added]) => first <= indices.at(-1) && first + added.length > indices[0];
  const lines = describe(data)
    .filter((line) => curves[line.index]?.some(isInSight))
    .sort((a, b) => b.height - a.height)
    .slice(0, MAX_CURVE_CELLS / indices.length)
    .sort((a, b) => a.index - b.index);
  const addedAt = (line, index) => {
    const stretch = curves[line.index].find(([first, added]) => index >= first && index < first + added.length);
    return stretch ? stretch[1][index - stretch[0]] : 0;
  };
  return [
    [...Object.keys(columns), ...lines.map((line) => line.title || `line ${line.label}`)],
    ...indices.map((index) => [
      ...Object.values(columns).map((column) => column[index]),
      ...lines.map((line) => addedAt(line, index)),
    ]),
  ];
}

export function trendRows({ data, series }) {
  const { time = [], alarms = [] } = data ?? {};
  const raisedAt = (moment) => alarms.filter(({ spells }) => spells.some(([start, end, isCleared]) => moment >= start && (isCleared ? moment < end : moment <= end)));
  return [
    ["time", ...series.flatMap(({ title, key, error_kind }) => [`${title}.${key}`, `${title}.${key}_${error_kind}`]), "alarms"],
    ...time.map((moment, index) => [
      moment,
      ...series.flatMap(({ value, error }) => [value[index], error[index]]),
      raisedAt(moment).map(({ name }) => name).join(", "),
    ]),
  ];
}
