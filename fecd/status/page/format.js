// These functions write figures in the units that the commands use. Null becomes a dash.

export const UNKNOWN = "–";

const orUnknown = (format) => (value) => (value == null ? UNKNOWN : format(value));
const threeDigits = (value) => (value < 100 ? Number(value.toPrecision(3)) : Math.round(value));

function scaled(value, step, units) {
  let index = 0;
  for (; value >= step - 0.5 && index < units.length - 1; index++) value /= step;
  return `${threeDigits(value)} ${units[index]}`;
}

export const count = orUnknown((value) => value.toLocaleString("en"));
export const plural = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;
export const size = orUnknown((bytes) => scaled(bytes, 1024, ["B", "KiB", "MiB", "GiB", "TiB"]));
export const rate = orUnknown((bits) =>
  scaled(bits, 1000, ["bit/s", "kbit/s", "Mbit/s", "Gbit/s"]),
);

/** Rounding never turns nearly all into 100%, or a little into 0%. */
export const percent = orUnknown((share) => {
  if (share > 0 && share < 0.001) return "<0.1%";
  if (share < 1 && share > 0.999) return "99.9%";
  return `${Number((100 * share).toFixed(1))}%`;
});

export const decibels = orUnknown((value) => `${Number(value.toFixed(1))} dB`.replace("-", "−"));

export const exponent = orUnknown((value) =>
  value ? value.toExponential(1).replace(".0", "").replace("e+0", "") : "0",
);

export const duration = orUnknown((seconds) => {
  const whole = Math.round(seconds);
  const pair = (large, largeUnit, small, smallUnit) => {
    const rest = Math.floor((whole % large) / small);
    return `${Math.floor(whole / large)} ${largeUnit}${rest ? ` ${rest} ${smallUnit}` : ""}`;
  };
  if (whole < 60) return `${whole} s`;
  if (whole < 3600) return pair(60, "min", 1, "s");
  if (whole < 86400) return pair(3600, "h", 60, "min");
  return pair(86400, "d", 3600, "h");
});

/** Writes an age in its largest unit alone. */
export const ago = (seconds) =>
  seconds < 1 ? "just now" : `${duration(seconds).split(" ", 2).join(" ")} ago`;

/** Writes a time of day, given in seconds since 1970. */
export const clock = (seconds) => new Date(1000 * seconds).toLocaleTimeString();
