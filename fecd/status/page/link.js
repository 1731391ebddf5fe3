// These are the plots of a link. Each `key` is a field of `Link` in report.py.

import { html } from "./dom.js";
import { decibels, exponent, percent, rate } from "./format.js";
import { card, empty } from "./parts.js";
import { plot } from "./plot.js";
import { linear, logarithmic, signed } from "./scales.js";

export const PLOTS = {
  signal: {
    title: "Signal",
    series: [{ key: "esn0_db", label: "Es/N0" }],
    format: decibels,
    scale: signed(2),
  },
  recovery: {
    title: "Recovery",
    series: [
      { key: "recovery", label: "Decoded" },
      { key: "recovery_without_repair", label: "Without repair" },
    ],
    format: percent,
    scale: linear(1),
  },
  goodput: {
    title: "Goodput",
    series: [
      { key: "goodput_bits", label: "Data" },
      { key: "wire_bits", label: "On the wire", titleAlone: "Traffic" },
    ],
    format: rate,
    scale: linear(1000),
  },
  loss: {
    title: "Loss",
    series: [{ key: "loss", label: "Packets lost" }],
    format: percent,
    scale: linear(0.01),
  },
  errors: {
    title: "Bit errors",
    titleIfCoded: "Bit errors after the frame code",
    series: [{ key: "bit_error_rate", label: "Share of bits flipped" }],
    format: exponent,
    scale: logarithmic,
  },
};

/** Shows the series for which the daemon has had a figure. */
export function link(feed) {
  const known = ({ key }) => feed.answer.samples.some((sample) => sample[key] != null);
  const coded = feed.answer.status.mended?.frame_code;
  const plots = Object.entries(PLOTS).flatMap(([id, kind]) => {
    const series = kind.series.filter(known);
    if (series.length === 0) return [];
    const title = (coded && kind.titleIfCoded) || (series[0].titleAlone ?? kind.title);
    return plot(id, { ...kind, series, title }, feed);
  });
  return card(
    "link",
    "Link",
    null,
    plots.length > 0
      ? html("div", { class: "plots" }, plots)
      : empty("Nothing to plot yet", "Plots of the last ten minutes appear once packets flow."),
  );
}
