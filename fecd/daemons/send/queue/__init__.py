"""This package is the queue that the one-way and the confirming schedule both hold.

An entry goes from the source monitor to the `backlog`, where it waits for others to join it. From
there `shipments` puts it into a shipment, which a schedule sends. Once the schedule has called the
shipment done, `shipments` closes it, or has the `remover` delete its files. `opening` checks the
settings, and loads the state that an earlier run has left.

- A name is in at most one shipment, so no older version can follow a newer one.
- The state is saved before a file is announced as confirmed, and before it is removed.
- A state that cannot be saved does not stop the sending, which may be what empties a full disk.
"""
