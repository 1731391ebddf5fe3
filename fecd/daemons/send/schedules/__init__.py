"""A schedule decides which files go into each transfer, when it is sent, and when it is done.

| Schedule         | Sends                                        | Holds                         |
|------------------|----------------------------------------------|-------------------------------|
| `plain`          | All the files in one transfer                | A `tally`, with feedback      |
| `carousel`       | All the files, again and again               | A `tally`, with feedback      |
| `one_way`        | A queue's shipments, until each has got out  | An `idle_sender`, a `backoff` |
| `confirming`     | A queue's shipments, until each is confirmed | `time_slices`, a `backoff`    |
| `mirror`         | What hosts say that they lack of a tree      | A survey of their answers     |
| `one_way_mirror` | A tree, and then its changes                 | The last version sent         |

The confirming schedule records who has which shipment in `confirmations`. Its `queue_loads`, like
the `tally`, tell the roster what the hosts are to have.

The daemon for files chooses one from its settings. A schedule has the runner send each transfer,
and opens no socket. The other parts only record what has happened. The schedule judges that once,
at its end, since what fails one way of sending is routine for another.
"""

from typing import Protocol


class Schedule(Protocol):
    async def run(self) -> bool:
        """Sends until nothing more can be done, or until the daemon is told to stop.

        The uplink is open by then. Returns True if the sender should exit with status 0.
        """
