// A scale is made from the values to be plotted. It has `ticks`, and a function `height` that
// places a value between 0 at the bottom and 1 at the top.

/** Returns a maker of scales from 0 to a round number, which is at least `least`. */
export function linear(least) {
  return (values) => {
    const most = Math.max(least, ...values);
    const power = 10 ** Math.floor(Math.log10(most));
    const top =
      power * [1, 1.2, 1.6, 2, 3, 4, 5, 6, 8, 10].find((factor) => factor * power >= most);
    return { ticks: [0, top / 2, top], height: (value) => value / top };
  };
}

/** Returns a maker of scales that include 0, may go below it, and end at multiples of `step`. */
export function signed(step) {
  return (values) => {
    const top = step * (Math.floor(Math.max(0, ...values) / step) + 1);
    const bottom = step * Math.floor(Math.min(0, ...values) / step);
    return {
      ticks: [bottom, (bottom + top) / 2, top],
      height: (value) => (value - bottom) / (top - bottom),
    };
  };
}

// A logarithmic scale covers at least these powers of ten, so that it seldom changes.
const USUAL_POWERS = [-5, -3];
// It goes down to this power at most, since an estimate on a clean link falls without end.
const LEAST_POWER = -8;

/** Makes a scale of powers of ten. Zero has no place among those, and gets the line below them. */
export function logarithmic(values) {
  const powers = [...values.filter((value) => value > 0).map(Math.log10), ...USUAL_POWERS];
  const top = Math.ceil(Math.max(...powers));
  const range = top - Math.max(Math.floor(Math.min(...powers)), LEAST_POWER);
  const step = Math.ceil(range / 3);
  const lines = Math.ceil(range / step) + 1;
  return {
    ticks: [0, ...Array.from({ length: lines }, (_, index) => 10 ** (top - index * step))],
    height: (value) => Math.max(1 - (top - Math.log10(value)) / (step * lines), 0),
  };
}
