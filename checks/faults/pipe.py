"""Files go to standard output."""

from functools import partial
from typing import Any

from checks.faults.network import GROUP
from checks.faults.rules import BYTES, CLAIMS, FALSE_ALARM, SILENT_LOSS, check_no_alarm, require
from checks.faults.scenario import STORM, Scenario
from checks.faults.sources import Sources
from checks.faults.world import Process, World
from fecd.net.address import Address


class PipeScenario(Scenario):
    def __init__(self, world: World) -> None:
        super().__init__(world)
        self.sources = Sources(world, self.chance)
        self.ends: dict[str, int] = {}
        """Where each file ends in the output."""
        self.whole = b""
        world.on_event = self.watching(self._on_event)
        world.network.on_send = self.watching(self._on_send)
        world.network.on_arrival = self.sources.note_arrival

    def _play(self) -> None:
        chance, weather = self.chance, self.choose_weather()
        outbox = self.world.add_host("out")
        names = [f"f{number}" for number in chance.sample(range(9), chance.randint(1, 8))]
        sources = [f"{outbox.path}/{name}" for name in names]
        if self.odds(0.3):
            names, sources = sorted(f"box/{name}" for name in names), [f"{outbox.path}/box"]
        for name in names:
            self.sources.write(outbox, name.encode())
            self.whole += self.sources.editions[name.encode()][0].data
            self.ends[name] = len(self.whole)
        host, count = self.receiving_host("in"), chance.choice([1, 1, 3])
        receivers = [self.receive(host, "-", feedback=True) for _ in range(count)]
        if self.odds(0.5):
            self.trouble_disk(host, len(names), inbox=False)
        if self.odds(0.15):
            receivers[0].output_room = chance.randint(0, len(self.whole))
        flags = chance.choice(
            [
                {},
                {"outage": "150ms", "interleave": 1},
                {"passes": 3},
                {"receivers": count, "patience": 4},
            ]
        )
        start = partial(self.send, outbox, sources, rate=chance.choice(["200k", "3M"]), **flags)
        self.clock.at(0.05, start)
        if restarted := self.odds(0.25):
            self.sometime(lambda: [process.kill() for process in self.world.alive_on(outbox)])
            self.clock.at(STORM, start)
        self.run(STORM + 0.1)
        self.run(25, lambda: not self.world.alive_on(outbox))
        self.run(3, lambda: not self.world.alive_on(host))
        self.stop_all([process for process in self.world.processes if process.alive])
        for receiver in receivers:
            self._check(receiver)
        sender = self.world.processes[-1]
        served = all(receiver.output == self.whole for receiver in receivers)
        if "receivers" in flags and sender.status == 0:
            require(served, CLAIMS, f"{sender} exits 0")
        elif "receivers" in flags and not (weather.outages or restarted or weather.loss > 0.1):
            all_well = served and all(receiver.status == 0 for receiver in receivers)
            require(not all_well, FALSE_ALARM, f"all have it, and {sender} exits 1")

    def _check(self, receiver: Process) -> None:
        require(self.whole.startswith(receiver.output), BYTES, f"{receiver} writes other bytes")
        self.seen["outputs checked"] += 1
        heard = [transfer.heard[receiver] for transfer in self.sources.heard_by(receiver)]
        if receiver.output != self.whole and any(one.notices for one in heard):
            require(receiver.status == 1, CLAIMS, f"{receiver} exits 0 with a part")
            require(receiver.messages, SILENT_LOSS, f"{receiver} says nothing")
            require(receiver.summary["failures"], SILENT_LOSS, f"{receiver} counts nothing")
        if any(one.enough_at for one in heard) and self.untroubled(receiver):
            require(receiver.output == self.whole, SILENT_LOSS, f"{receiver} had it all")
            if heard[0].enough_at:
                self.seen["runs without loss"] += 1
                check_no_alarm(receiver)

    def _on_event(self, process: Process, event: dict[str, Any]) -> None:
        if process.receives and event["event"] == "file":
            written = process.output_synced >= self.ends[event["name"]]
            require(written, CLAIMS, f"an event before {event['name']} is out")

    def _on_send(self, process: Process, datagram: bytes, to: Address) -> None:
        if to == GROUP:
            self.sources.note_sent(process, datagram)
        elif self.sources.report_in(datagram)[1].done:
            self.seen["confirmations"] += 1
            require(process.output_synced == len(self.whole), CLAIMS, f"{process} confirms early")
