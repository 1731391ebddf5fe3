// This is the page of one daemon, of any role. It shows the parts that the daemon's status has.

import { html, name, printable, show } from "./dom.js";
import { followDaemon, stalled } from "./feed.js";
import { fleet } from "./fleet.js";
import { duration } from "./format.js";
import { link } from "./link.js";
import { mended } from "./mended.js";
import { badge, describe, lostNotice, masthead, problems } from "./parts.js";
import { transfers } from "./transfers.js";

const ROLES = { send: "Sender", receive: "Receiver", tunnel: "Tunnel", proxy: "Proxy" };

const feed = followDaemon("");

show(() => {
  const status = feed.answer?.status;
  const state = feed.lost ? "lost" : status?.state;
  const title = [state && describe(state).label, status && printable(status.name), "fecd"];
  document.title = title.filter(Boolean).join(" · ");
  return [
    masthead(feed, status && [html("span", {}, ROLES[status.role]), " ", name(status.name)]),
    html(
      "main",
      {},
      feed.lost && lostNotice(feed, "The daemon"),
      status && html("div", { id: "report", class: feed.stale && "stale" }, report(status, state)),
    ),
  ];
});

function report(status, state) {
  const knows = !stalled(status);
  const movesFiles = ["send", "receive"].includes(status.role) || status.transfers.length > 0;
  return [
    html(
      "div",
      { id: "activity" },
      badge(state),
      html("p", {}, feed.stale && "Last known: ", status.activity),
      html("small", {}, `Version ${status.version} · up ${duration(status.uptime_seconds)}`),
    ),
    problems(status.problems),
    knows && status.receivers && fleet(status.receivers),
    knows && movesFiles && transfers(status),
    knows && status.mended && mended(status.mended),
    link(feed),
  ];
}
