// Numbers and times as text.

export function duration(elapsed) {
  const seconds = Math.max(elapsed, 0);
  const [s, m, h, d] = [seconds % 60, (seconds / 60) % 60, (seconds / 3600) % 24, seconds / 86400].map(Math.floor);
  return d ? `${d} d ${h} h` : h ? `${h} h ${m} min` : m ? `${m} min ${s} s` : `${s} s`;
}

export const milliseconds = (seconds) => `${Number((1e3 * seconds).toPrecision(2))} ms`;
export const clock = (time) => new Date(1e3 * time).toLocaleTimeString([], { hourCycle: "h23" });
export const inUnit = (name, unit) => (unit ? `${name} (${unit})` : name);
