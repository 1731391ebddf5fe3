"""This is what the receiving daemon needs of a source of packets."""

from typing import Protocol

from fecd.daemons.receive.pipeline import Pipeline


class Source(Protocol):
    """A source is where a receiver's packets come from.

    The daemon calls the methods from `bind` on in the order in which they stand here.
    """

    def now(self) -> float:
        """Returns the engine's time, which for a recording is not the host's."""

    def describe(self) -> str:
        """Says what the source is doing while no transfer runs. This names no file."""

    def describe_silence(self) -> str | None:
        """Says what to check, if packets should be coming and are not."""

    def bind(self) -> None:
        """Opens any sockets. After raising `NetworkNotReady` it may be called again."""

    async def prepare(self) -> bool:
        """Does what must precede `ready`, and says whether the daemon should go on."""

    async def feed(self, pipeline: Pipeline) -> None:
        """Announces `ready`, and feeds the pipeline until its work is done or a signal comes."""

    async def finish(self, pipeline: Pipeline, status: int) -> int:
        """Takes the exit status that the closed output has earned, and returns the final one."""
