"""These tables say what each story makes true at its end, for every query and every alert.

A query's entry maps stories to the series that it must give, and `others` stands for the rest.
A series has an exact value, or a pair of bounds. Any series that is not listed must be absent.
"""

from checks.stories.stage import CUT_AT, DATAGRAM, FILE_SIZE, SCRIPTS, SECONDS

ALERTS = {
    "FecdHostSilent": {"cut_off": "beta", "wrong_key": "beta"},
    "FecdSenderSilent": {"cut_off": "beta"},
    "FecdWrongKey": {"wrong_key": "beta"},
    "FecdReloadFailed": {"wrong_key": "beta"},
    "FecdGenerationsFailing": {"ruined": "beta"},
    "FecdReceiveFailures": {"ruined": "beta"},
    "FecdTransfersMissed": {},
    "FecdHostFailing": {},
    "FecdHostBehind": {},
    "FecdUntrustedSigner": {},
    "FecdQueueStuck": {},
    "FecdStateErrors": {},
    "FecdSendFailures": {},
    "FecdReceiversFailing": {},
    "FecdHooksFailing": {},
    "FecdMarginShrinking": {},
    "FecdWindowLosing": {},
    "FecdTunnelDisconnected": {},
    "FecdTunnelLosing": {},
    "FecdTunnelDropping": {},
    "FecdKernelDropping": {},
    "FecdDown": {},
}
"""Each alert names this host in these stories, and fires at no other moment of any story."""


def stories(**series):
    return series


def about(value, share=0.2):
    return value * (1 - share), value * (1 + share)


def both(alpha, beta=None):
    return {"alpha": alpha, "beta": alpha if beta is None else beta}


def sender(value):
    return {"sender": value}


def proxy(value):
    return {"proxy": value}


def total(value):
    return {"": value}


def tunnel(client, server):
    return stories(healthy={"client": client, "server": server}, others={})


def alerts_of(story):
    return {f"{alert} {hosts[story]}": 1 for alert, hosts in ALERTS.items() if story in hosts}


SOME = 1e-9, float("inf")
ANY = 0, float("inf")
"""The story leaves such a figure to chance."""
ALL = 0.999, 1.001
NONE = stories(others=both(0))
NO_ROSTER = stories(long={}, ruined={})
NO_HOSTS = stories(long=total(0), ruined=total(0))
FEED = about(8 * FILE_SIZE)
"""The files of each second are this many bits."""
FEW_FILES = 0, 5 * FILE_SIZE
WIRE = 10e6 / 8 / 1478
"""At 10 Mbit/s this many packets go in a second."""
LONG_GOODPUT = about(8 * WIRE * 1404 / 1.2, 0.15)
"""Headers and 20% of repair packets take their share of that."""
LOSS = 0.005, 0.04
HIT = 1 - (1 - 2e-4 / 4) ** (8 * 1436)
"""The noisy link's bursts of 4 bits damage this share of the packets."""
PACKETS = 0.9 * FILE_SIZE / 1436, 2 * FILE_SIZE / 1436
"""A file of each second takes this many packets."""
RESENT = 3 * PACKETS[0], 5 * PACKETS[1]
"""One way, it is sent four times."""
ABSENCE = SECONDS - CUT_AT
IN_STEP, RECEIVING, SILENT = range(3)
BUSY = IN_STEP, RECEIVING


def noisy(value, **rest):
    return stories(healthy=value, long=value, **rest)


def part(packets, share):
    return packets[0] * share, packets[1] * share


# fmt: off
BEHIND = NO_ROSTER | stories(
    healthy=both(FEW_FILES), idle=both(0),
    cut_off=both(FEW_FILES, about(ABSENCE * FILE_SIZE, 0.05)),
    wrong_key=both(FEW_FILES, about(SECONDS * FILE_SIZE, 0.05)))
QUERIES = {
    "Hosts: in step": NO_HOSTS | stories(
        healthy=total((0, 2)), idle=total(2), others=total((0, 1))),
    "Hosts: receiving": NO_HOSTS | stories(
        healthy=total((0, 2)), idle=total(0), others=total((0, 1))),
    "Hosts: silent": stories(cut_off=total(1), wrong_key=total(1), others=total(0)),
    "Hosts: failing": stories(others=total(0)),
    "Fleet: State": NO_ROSTER | stories(
        healthy=both(BUSY), idle=both(IN_STEP), others=both(BUSY, SILENT)),
    "Fleet: Behind": BEHIND,
    "Fleet: Loss": NO_ROSTER | stories(
        healthy=both(0, LOSS), wrong_key={"alpha": 0}, others=both(0)),
    "Fleet: Repaired": NO_ROSTER | stories(
        healthy=both(0, about(HIT, 0.5)), wrong_key={"alpha": 0}, others=both(0)),
    "Fleet: Silent for": NO_ROSTER | stories(
        cut_off=both((0, 5), about(ABSENCE, 0.05)), wrong_key=both((0, 5), (SECONDS, 2 * SECONDS)),
        others=both((0, 5))),
    "Alerts: Firing": {story: alerts_of(story) for story in SCRIPTS},
    "Recovery rate": noisy(both(ALL), idle={}, cut_off={"alpha": ALL}, others=both(ALL, 0)),
    "Recovery rate without repair": noisy(
        both(ALL, (0, 0.1)), idle={}, cut_off={"alpha": ALL}, others=both(ALL, 0)),
    "Behind": BEHIND,
    "Goodput": stories(
        healthy=both(FEED), long=both(LONG_GOODPUT), idle=both(0), others=both(FEED, 0)),
    "Goodput: on the wire": stories(
        long=sender(about(10e6, 0.1)), idle=sender((1, 10e3)), others=sender((FEED[0], 10.5e6))),
    "Bit error rate": noisy(
        both(0, about(2e-4, 0.5)), ruined=both(0, (2e-4, 2e-3)), others=both(0)),
    "Bit error rate: injects": noisy(proxy(2e-4), ruined=proxy(1e-3), others=proxy(0)),
    "Packet loss": noisy(
        both(0, LOSS), idle={}, cut_off={"alpha": 0}, wrong_key=both(0), ruined=both(0, (0, 0.06))),
    "Packet loss: injects": noisy(proxy(about(0.02, 0.01)), cut_off=proxy(1), others=proxy(0)),
    "Packets: intact": stories(
        healthy=both(PACKETS, part(PACKETS, 1 - HIT)),
        long=both(about(WIRE), about(WIRE * (1 - HIT))),
        idle=both(0), cut_off=both(PACKETS, 0), wrong_key=both(PACKETS),
        ruined=both(RESENT, (1, RESENT[1] / 10))),
    "Packets: damaged": stories(
        healthy=both(0, part(PACKETS, HIT)), long=both(0, about(WIRE * HIT)),
        ruined=both(0, (1, RESENT[1])), others=both(0)),
    "Packets: repaired": stories(
        healthy=both(0, (1, PACKETS[1] * HIT)), long=both(0, about(WIRE * HIT, 0.6)),
        ruined=both(0, (0, RESENT[1] / 100)), others=both(0)),
    "Burst length": noisy(both(0, about(4, 0.3)), ruined=both(0, ANY), others=both(0)),
    "Burst length: injects": stories(others=proxy(4)),
    "Recovered since the start": stories(
        wrong_key=both(1, 0), ruined=both(1, (0, 0.01)), others=both(1)),
    "Spare rank": stories(long=both(about(51), (0, 51)), ruined={"alpha": (5, 50)}, others={}),
    "Margin against bit errors: search": noisy(both(1, (0.9, 1)), others=both(1)),
    "Margin against bit errors: inner code": stories(others={}),
    "Mended: headers": noisy(both(0, SOME), ruined=both(0, SOME), others=both(0)),
    "Mended: packets by the inner code": NONE,
    "Mended: generations rebuilt": NONE,
    "Decode time": noisy(both((0, 3)), idle={}, others={"alpha": (0, 3)}),
    "Sliding windows: recovered": NONE,
    "Sliding windows: given up": NONE,
    "Signal": stories(others={}),
    "Frames: found": stories(others={}),
    "Frames: realigned": stories(others={}),
    "Frames: corrected": stories(others={}),
    "Frames: beyond the code": stories(others={}),
    "Queue: queued": stories(
        healthy=sender((0, 5)), long=sender(1), idle=sender(0), ruined=sender((0, 50)),
        cut_off=sender(about(ABSENCE, 0.05)), wrong_key=sender(about(SECONDS, 0.05))),
    "Queue: held": stories(long=sender(0), idle=sender(0), others=sender((0, 2))),
    "Oldest queued file": stories(
        healthy=sender((0, 5)), idle=sender(0), cut_off=sender(about(ABSENCE, 0.05)),
        ruined=sender((0, 50)), others=sender(about(SECONDS, 0.05))),
    "Against outages: cross packets": stories(long=sender((0, WIRE / 10)), others=sender(0)),
    "Against outages: resends": stories(ruined=sender(about(3)), others=sender(0)),
    "Outage survived": stories(long=sender(SOME), ruined=sender(ANY), others=sender(0)),
    "Failures at the senders: files": stories(others=sender(0)),
    "Failures at the senders: receivers": stories(others=sender(0)),
    "Failures at the senders: state writes": stories(others=sender(0)),
    "Failures at the receivers: deliveries": stories(ruined=both(0, SOME), others=both(0)),
    "Failures at the receivers: hooks": NONE,
    "Failures at the receivers: missed transfers": NONE,
    "Failures at the receivers: untrusted transfers": NONE,
    "Dropped: for the key": stories(wrong_key=both(0, SOME), others=both(0)),
    "Dropped: by the kernel": NONE,
    "Dropped: datagrams of streams": NONE,
    "Tunnel datagrams: sent": tunnel(about(1), 0),
    "Tunnel datagrams: delivered": tunnel(0, about(1)),
    "Tunnel datagrams: lost": tunnel(0, 0),
    "Tunnel datagrams: dropped": tunnel(0, 0),
    "Tunnel throughput: datagrams": tunnel(about(8 * DATAGRAM), 0),
    "Tunnel throughput: on the wire": tunnel((8 * DATAGRAM, 80 * DATAGRAM), (1, 80 * DATAGRAM)),
    "Tunnel connections: connections": tunnel(1, 1),
    "Tunnel connections: flows": tunnel(1, 1),
    "Tunnel loss and repair: loss": tunnel((0, 0.02), (0, 0.02)),
    "Tunnel loss and repair: repair": stories(healthy={"client": (0, 1)}, others={}),
    "Tunnel round trip": tunnel((1e-9, 1), (1e-9, 1)),
}
# fmt: on
