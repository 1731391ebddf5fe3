import asyncio
import os
import pty
from pathlib import Path

from fecd import journal
from fecd.daemons import console as console_module
from fecd.daemons.console import Console
from fecd.daemons.receive.hooks import Hooks
from fecd.engine.receive.counters import ReceiveCounters
from fecd.wire.keyring import Keyring


def test_the_bar_leaves_the_terminal_to_a_hook_and_then_returns(tmp_path, monkeypatch):
    screen, terminal = pty.openpty()
    monkeypatch.setattr(console_module, "_STDERR", terminal)
    monkeypatch.setattr(journal, "_STDERR", terminal)
    monkeypatch.setattr(console_module, "_REDRAW_AFTER", 0)
    monkeypatch.setattr(console_module, "_ERASE_PATIENCE", 30)

    async def main():
        console, ended = Console(json_lines=False), asyncio.Event()
        hooks = Hooks(["echo"], console, ReceiveCounters(), asyncio.Event(), tmp_path, Keyring())
        console.status("before")
        hooks.run(Path("/hook"), b"", ended.set)
        await asyncio.sleep(0)
        while not ended.is_set():
            console.status("during")
            await asyncio.sleep(0.001)
        await console.writer.drain()
        console.status("after")
        await console.writer.drain()

    asyncio.run(asyncio.wait_for(main(), 30))
    shown = b""
    while b"after" not in shown:
        shown += os.read(screen, 4096)
    os.close(screen)
    os.close(terminal)
    drawn = [line.strip() for line in shown.split(b"\r") if line.strip(b"\n")]
    assert drawn == [b"before", b"", b"/hook", b"after"]
