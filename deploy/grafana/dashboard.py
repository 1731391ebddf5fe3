"""This defines Grafana's dashboard. `make dashboard` writes it to dashboards/fecd.json.

Each query needs an expectation in checks/stories/expected.py, under its panel's title and legend.
"""

import json
from pathlib import Path

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, table, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import dashboard as model
from grafana_foundation_sdk.models.common import BigValueColorMode, BigValueTextMode
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

TARGET = Path(__file__).parent / "dashboards" / "fecd.json"
SOURCE = model.DataSourceRef(type_val="prometheus", uid="${datasource}")
CHOSEN = '{instance=~"$receiver"}'
STATES = {"in_step": "green", "receiving": "blue", "silent": "orange", "failing": "red"}
"""These are a host's states with their colours, from the best to the worst."""


def recorded(name):
    return f"instance:fecd_{name}{CHOSEN}"


def received(name):
    return f"fecd_receive_{name}{CHOSEN}"


def arrivals(name):
    return f"rate({received(name + '_total')}[30s])"


def rate(name):
    return f"rate(fecd_{name}_total[30s])"


def of_host(expression):
    return f"max by (instance, receiver) ({expression})"


def panel(kind, title, description, queries, width, height=8):
    built = kind.Panel().title(title).description(description).datasource(SOURCE)
    for letter, query in zip("ABCDEFG", queries, strict=False):
        built.with_target(query.ref_id(letter))
    return built.span(width).height(height)


def query(legend, expression):
    return prometheus.Dataquery().expr(expression).legend_format(legend)


def plot(title, unit, description, lines, *, width=8, by="{{instance}}"):
    """`lines` maps each legend's last words to its query."""
    queries = [query(f"{by} {words}".strip(), each) for words, each in lines.items()]
    legend = common.VizLegendOptions().show_legend(True).display_mode("list").placement("bottom")
    built = panel(timeseries, title, description, queries, width)
    return built.unit(unit).min(0).line_width(2).show_points("never").legend(legend)


def listing(title, description, columns, width, labels):
    """Makes a table, with a column for each of the `labels` and then one for each query."""
    queries = [query(*each).instant().format(PromQueryFormat.TABLE) for each in columns.items()]
    values = {f"Value #{letter}": name for letter, name in zip("ABCDEFG", columns, strict=False)}
    names = labels | values
    layout = {
        "excludeByName": {"Time": True, "Value": True},
        "indexByName": {field: place for place, field in enumerate(names)},
        "renameByName": names,
    }
    steps = [model.DataTransformerConfig(id_val="merge", options={})]
    steps += [model.DataTransformerConfig(id_val="organize", options=layout)]
    return (
        panel(table, title, description, queries, width, 7).show_header(True).transformations(steps)
    )


def setting(name, value):
    return model.DynamicConfigValue(id_val=name, value=value)


def host_counts():
    counts = [query(s.replace("_", " "), f"sum(fecd_send_receivers_{s})").instant() for s in STATES]
    built = panel(stat, "Hosts", "The receivers of all senders with --feedback.", counts, 4, 7)
    for state, colour in STATES.items():
        steps = [{"color": "text", "value": None}, {"color": colour, "value": 1}]
        thresholds = setting("thresholds", {"mode": "absolute", "steps": steps})
        built.override_by_name(state.replace("_", " "), [thresholds])
    built.text_mode(BigValueTextMode.VALUE_AND_NAME).color_mode(BigValueColorMode.VALUE)
    last = common.ReduceDataOptions().calcs(["lastNotNull"])
    return built.reduce_options(last).orientation("horizontal")


def fleet():
    ranks = (f'{n} * fecd_send_receiver_state{{state="{s}"}}' for n, s in enumerate(STATES))
    figures = {
        "Behind": ("behind_bytes", "bytes"),
        "Loss": ("loss_ratio", "percentunit"),
        "Repaired": ("repair_ratio", "percentunit"),
        "Silent for": ("silent_seconds", "s"),
    }
    columns = {"State": of_host(" or ".join(ranks))}
    columns |= {name: of_host(f"fecd_send_receiver_{each}") for name, (each, _) in figures.items()}
    text = "Each sender's hosts, the worst first. `fecd status` says why one fails."
    built = listing("Fleet", text, columns, 13, {"receiver": "Host", "instance": "Sender"})
    for name, (_, unit) in figures.items():
        built.override_by_name(name, [setting("unit", unit), setting("decimals", 1)])
    words = {
        str(rank): {"text": state.replace("_", " "), "color": colour}
        for rank, (state, colour) in enumerate(STATES.items())
    }
    mappings = setting("mappings", [{"type": "value", "options": words}])
    built.override_by_name(
        "State", [mappings, setting("custom.cellOptions", {"type": "color-text"})]
    )
    return built.sort_by([common.TableSortByFieldState().display_name("State").desc(True)])


def alerts():
    firing = (
        'max by (alertname, instance, receiver) (ALERTS{alertname=~"Fecd.*", alertstate="firing"})'
    )
    labels = {"alertname": "Alert", "instance": "Daemon", "receiver": "Host"}
    text = "The alerts that fire now. docs/guides/monitoring.md says what to do."
    return listing("Alerts", text, {"Firing": firing}, 7, labels).no_value("none")


# fmt: off
LEADING = [
    host_counts(), fleet(), alerts(),
    plot("Recovery rate", "percentunit", "The share of the data that was decoded, over 30 s.",
         {"": recorded("recovery:ratio_rate30s")}, width=12).max(1),
    plot("Recovery rate without repair", "percentunit",
         "What each receiver would have decoded without its search for wrong bits.",
         {"": recorded("recovery_without_repair:ratio_rate30s")}, width=12).max(1),
    plot("Behind", "bytes", "What each host lacks of what its sender has.",
         {"": "fecd_send_receiver_behind_bytes"}, by="{{receiver}}"),
    plot("Goodput", "bps", "The data that each receiver gains, beside all that is sent for it.",
         {"": recorded("goodput_bits:rate30s"), "on the wire": "8 * " + rate("send_wire_bytes")}),
    plot("Bit error rate", "sci", "Receivers estimate it. Only `fecd proxy` knows what it injects.",
         {"": received("estimated_bit_error_ratio"),
          "injects": "fecd_proxy_injected_bit_error_ratio"}),
]
FOLDED = {
    "The link": [
        plot("Packet loss", "percentunit", "A packet whose header is ruined counts as lost too.",
             {"": recorded("packet_loss:ratio_rate30s"),
              "injects": "fecd_proxy_injected_loss_ratio"}),
        plot("Packets", "pps", "A damaged packet is repaired only if its generation needs it.",
             {each: arrivals(f"packets_{each}") for each in ("intact", "damaged", "repaired")}),
        plot("Burst length", "none", "The mean bits in a run of errors.",
             {"": received("estimated_burst_length"),
              "injects": "fecd_proxy_injected_burst_length"}),
    ],
    "Decoding": [
        plot("Recovered since the start", "percentunit", "The recovery rate of the whole run.",
             {"": recorded("recovery:ratio")}).max(1),
        plot("Spare rank", "none", "Mean packets beyond K in a decoded generation. With feedback "
             "they come on request, and there is no line.",
             {"": recorded("spare_packets:mean30s")}),
        plot("Margin against bit errors", "percentunit", "What the latest search and any inner "
             "code have left of their strength.",
             {"search": received("repair_margin_ratio"),
              "inner code": received("inner_margin_ratio") + " > 0"}),
        plot("Mended", "short", "What each layer has put right in a second.",
             {"headers": arrivals("headers_repaired"),
              "packets by the inner code": arrivals("packets_corrected"),
              "generations rebuilt": arrivals("generations_rebuilt")}),
        plot("Decode time", "s", "The 99th percentile for one generation, with its repair.",
             {"": f"histogram_quantile(0.99, rate({received('decode_seconds_bucket')}[30s])) > 0"}),
        plot("Sliding windows", "pps", "The source packets of streams with --latency.",
             {"recovered": arrivals("packets_recovered"),
              "given up": recorded("window_given_up:rate30s")}),
    ],
    "Serial lines and radios": [
        plot("Signal", "dB", "The Es/N0 that a receiver with --soft estimates from its frames.",
             {"": received("estimated_esn0_db")}, width=12).min(None),
        plot("Frames", "short", "In a second. Those beyond the frame code go on to repair.",
             {"found": arrivals("link_frames"), "realigned": arrivals("link_frames_realigned"),
              "corrected": arrivals("link_frames_corrected"),
              "beyond the code": arrivals("link_frames_uncorrected")}, width=12),
    ],
    "Senders": [
        plot("Queue", "short", "Held files are open, changing or unreadable, and not queued yet.",
             {"queued": "fecd_send_queue_files", "held": "fecd_send_files_held"}, width=6),
        plot("Oldest queued file", "s", "It keeps rising while a host is away or fails.",
             {"": "fecd_send_queue_oldest_seconds"}, width=6),
        plot("Against outages", "short", "What a one-way sender adds in a second.",
             {"cross packets": rate("send_cross_packets"), "resends": rate("send_resends")},
             width=6),
        plot("Outage survived", "s", "What the latest transfer is planned for. 0 with feedback.",
             {"": "fecd_send_outage_survived_seconds"}, width=6),
    ],
    "Failures": [
        plot("Failures at the senders", "short", "Since the start. The log names each.",
             {"files": "fecd_send_files_failed_total",
              "receivers": "fecd_send_receivers_failed_total",
              "state writes": "fecd_send_state_errors_total"}),
        plot("Failures at the receivers", "short", "Since the start. The log names each.",
             {"deliveries": received("failures_total"), "hooks": received("hooks_failed_total"),
              "missed transfers": received("transfers_missed_total"),
              "untrusted transfers": received("transfers_untrusted_total")}),
        plot("Dropped", "short", "What a receiver has not taken, in a second.",
             {"for the key": arrivals("packets_wrong_key"),
              "by the kernel": arrivals("kernel_drops"),
              "datagrams of streams": arrivals("datagrams_lost")}),
    ],
    "Tunnels": [
        plot("Tunnel datagrams", "pps", "Lost ones missed the budget, and dropped ones never left.",
             {each: rate(f"tunnel_datagrams_{each}")
              for each in ("sent", "delivered", "lost", "dropped")}),
        plot("Tunnel throughput", "bps", "What each end takes in, and what it sends for that.",
             {"datagrams": "8 * " + rate("tunnel_source_bytes"),
              "on the wire": "8 * " + rate("tunnel_wire_bytes")}),
        plot("Tunnel connections", "short", "The clients' end has one while the other answers.",
             {"connections": "fecd_tunnel_connections", "flows": "fecd_tunnel_flows"}),
        plot("Tunnel loss and repair", "percentunit", "Repair packets are for each source packet.",
             {"loss": "fecd_tunnel_estimated_loss_ratio",
              "repair": f"{rate('tunnel_repair_packets')} / ({rate('tunnel_source_packets')} > 0)"},
             width=12),
        plot("Tunnel round trip", "s", "The longest of an end's connections.",
             {"": "fecd_tunnel_round_trip_seconds"}, width=12),
    ],
}
# fmt: on


def render() -> str:
    """Returns the dashboard as JSON, with one line for each leading panel and each row."""
    source = dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus")
    receivers = dashboard.QueryVariable("receiver").label("Receiver").datasource(SOURCE)
    receivers.query("label_values(fecd_receive_packets_intact_total, instance)")
    receivers.multi(True).include_all(True).all_value(".+")
    receivers.current(model.VariableOption(text="All", value="$__all"))
    receivers.refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
    receivers.sort(model.VariableSort.ALPHABETICAL_ASC)
    board = dashboard.Dashboard("fecd").uid("fecd").tags(["fecd"]).refresh("5s")
    board.time("now-5m", "now").tooltip(model.DashboardCursorSync.CROSSHAIR)
    board.with_variable(source).with_variable(receivers)
    for each in LEADING:
        board.with_panel(each)
    for title, panels in FOLDED.items():
        row = dashboard.Row(title)
        for each in panels:
            row.with_panel(each)
        board.with_row(row)
    whole = json.loads(JSONEncoder().encode(board.build()))
    outer = whole.pop("panels")
    for number, each in enumerate((p for top in outer for p in (top, *top.get("panels", ()))), 1):
        each["id"] = number
    head, *lines = (json.dumps(each, separators=(",", ":")) for each in (whole, *outer))
    return head[:-1] + ',"panels":[\n' + ",\n".join(lines) + "\n]}\n"


if __name__ == "__main__":
    TARGET.write_text(render())
