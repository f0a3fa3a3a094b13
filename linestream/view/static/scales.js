// Makes vertical scales and their ticks. Bokeh's own logarithm cannot be switched on, nor show noise around zero.
import { decade } from "./format.js";

const MAX_LETTERS = 6;
// This is a share of the usual distance between ticks.
const MIN_GAP = 0.5;
const PREFIXES = [[1e9, "G"], [1e6, "M"], [1e3, "k"]];

/** JSON has null for NaN. */
export const floats = (list) => Float64Array.from(list, (value) => value ?? NaN);

export function extent(...lists) {
  let [low, high] = [Infinity, -Infinity];
  for (const list of lists) {
    for (const value of list) {
      if (!Number.isFinite(value)) continue;
      if (value < low) low = value;
      if (value > high) high = value;
    }
  }
  return [low, high];
}

const exact = (value) => Number(value.toPrecision(13));

/** The labels of one axis have one form, which its `largest` value decides. */
function label(value, largest = Math.abs(value)) {
  const [factor, prefix] = PREFIXES.find(([factor]) => largest >= factor) ?? [];
  let text = value.toExponential().replace("+", "");
  if (value === 0 || (largest >= 1e-3 && largest < 1e5)) text = String(value);
  else if (factor && largest < 1e3 * factor) text = exact(value / factor) + prefix;
  return text.replace(/^-/, "−");
}

/** Pair about `count` round values with their labels. Where those would be long, they count from `origin`. */
function evenTicks(low, high, count, mayShift) {
  const rough = (high - low) / count;
  const steps = [0.5, 1, 2, 5, 10].map((digit) => digit * 10 ** decade(rough));
  const ticksAt = (step) => Math.floor(high / step) - Math.ceil(low / step) + 1;
  const roundest = steps.find((step) => step >= 0.8 * rough);
  // A single tick would give no scale.
  const step = steps.findLast((step) => step <= roundest && ticksAt(step) >= 2);
  const first = Math.ceil(low / step);
  const numbers = Array.from({ length: ticksAt(step) }, (_, index) => first + index);
  const largest = (zero) => step * Math.max(...numbers.map((number) => Math.abs(number - zero)));
  const from = (zero) => numbers.map((number) => [number * step, label(exact((number - zero) * step), largest(zero))]);
  if (!mayShift || from(0).every(([, text]) => text.replace("−", "").length <= MAX_LETTERS)) return { origin: 0, ticks: from(0) };
  const unit = 10 ** (decade(step) + 1);
  const zero = Math.round((Math.round((low + high) / 2 / unit) * unit) / step);
  return { origin: exact(zero * step), ticks: from(zero) };
}

export const LINEAR = { to: (value) => value, ticks: evenTicks };

/** This scale is logarithmic above `floor`, and linear below it. */
export function logarithmic(floor) {
  const to = (value) => Math.asinh(value / floor);
  function ticks(start, end, count) {
    const [low, high] = [start, end].map((place) => floor * Math.sinh(place));
    const [first, last] = [decade(floor) + 1, decade(Math.max(-low, high))];
    const powers = (digits, stride) =>
      Array.from({ length: last - first + 1 }, (_, index) => first + index)
        .filter((power) => power % stride === 0)
        .flatMap((power) => digits.flatMap((digit) => [digit, -digit].map((signed) => exact(signed * 10 ** power))))
        .concat(0)
        .filter((value) => value >= low && value <= high);
    const choices = [powers([1, 2, 5], 1), powers([1, 3], 1), ...[1, 2, 3].map((stride) => powers([1], stride))];
    const isSpaced = (places) => places.every((place, at) => !at || place - places[at - 1] > (MIN_GAP * (end - start)) / count);
    const values = choices.find((choice) => isSpaced(floats(choice).map(to).sort())) ?? powers([1], 5);
    const pairs = choices[0].length < 3 ? evenTicks(low, high, count).ticks : values.map((value) => [value, label(value)]);
    return { origin: 0, ticks: pairs.map(([value, text]) => [to(value), text]) };
  }
  return { to, ticks };
}
