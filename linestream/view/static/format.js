// Writes numbers and times as text.

export function duration(elapsed) {
  const seconds = Math.max(elapsed, 0);
  const [s, m, h, d] = [seconds % 60, (seconds / 60) % 60, (seconds / 3600) % 24, seconds / 86400].map(Math.floor);
  return d ? `${d} d ${h} h` : h ? `${h} h ${m} min` : m ? `${m} min ${s} s` : `${s} s`;
}

export const milliseconds = (seconds) => `${Number((1e3 * seconds).toPrecision(2))} ms`;
export const inUnit = (name, unit) => (unit ? `${name} (${unit})` : name);
export const shortened = (text, most) => (text.length > most ? `${[...text].slice(0, most - 1).join("")}…` : text);
export const decade = (value) => Math.floor(Math.log10(Math.abs(value)));
export const rounded = (value, digits) => String(Number(value.toPrecision(digits)));

/** Write a time with its date, unless that is today's. */
export function clock(time) {
  const date = new Date(1e3 * time);
  const isToday = date.toDateString() === new Date().toDateString();
  const day = isToday ? "" : `${date.toLocaleDateString([], { day: "numeric", month: "short" })} `;
  return day + date.toLocaleTimeString([], { hourCycle: "h23" });
}

/** Write a value down to the digit of `step`. `size` decides whether it gets an exponent. */
export function toStep(value, step, size = Math.max(Math.abs(value), step)) {
  if (!(step > 0 && step < Infinity)) return rounded(value, 6);
  const digits = (count) => Math.min(Math.max(count, 0), 15);
  const hasExponent = decade(size) <= -5 || decade(size) >= 9;
  return hasExponent ? value.toExponential(digits(decade(value || step) - decade(step))) : value.toFixed(digits(-decade(step)));
}

/** Round a value and its error at the error's second digit. */
export function withSigma(value, sigma) {
  if (!Number.isFinite(value)) return ["–", ""];
  const shown = (number) => toStep(number, sigma / 10, Math.max(Math.abs(value), sigma));
  return sigma > 0 ? [shown(value), `± ${shown(sigma)}`] : [rounded(value, 6), ""];
}

export function settingsText(settings) {
  const shown = (value) => (typeof value === "number" ? rounded(value, 6) : value);
  return Object.entries(settings).map(([name, value]) => `${name} = ${shown(value)}`).join(", ");
}
