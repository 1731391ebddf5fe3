// This card lists what each layer has mended, in the order in which a packet passes through them.

import { html } from "./dom.js";
import { count, plural } from "./format.js";
import { card } from "./parts.js";

const layer = (title, figure, remark) =>
  html("div", {}, html("dt", {}, title), html("dd", {}, figure), html("dd", {}, remark));

function frameCode({ frame_code: code, bits_corrected: bits, ...frames }) {
  const failed = frames.frames_uncorrected;
  const remark = `${plural(bits, "bit")}; ${count(failed)} failed`;
  return layer(
    `Frame code ${code ?? ""}`,
    plural(frames.frames_corrected, "frame"),
    code || bits ? remark : "none is in use",
  );
}

/** A TNC makes its own frames, so a KISS link has no figures for the first two layers. */
export function mended(figures) {
  const framed = figures.frames != null;
  const packets = (by) => plural(figures[`packets_by_${by}`], "packet");
  return card(
    "mended",
    "Mended so far",
    framed && `Frames found: ${count(figures.frames)}`,
    html(
      "dl",
      {},
      framed && [
        layer("Realigning", plural(figures.frames_realigned, "frame"), "dropped or added bytes"),
        frameCode(figures),
      ],
      layer("Inner code", packets("inner_code"), "wrong bytes"),
      layer("Repair", packets("repair"), "wrong bits"),
      layer("Erasure code", packets("erasure_code"), "lost or beyond repair"),
    ),
  );
}
