"""A schedule decides which files go into each transfer, when it is sent, and when it is done.

`schedule` has the protocol that they all follow, and chooses one from the settings:

| Schedule     | Sends                                           | Holds                          |
|--------------|-------------------------------------------------|--------------------------------|
| `plain`      | All the files in one transfer                   | A `tally`, with feedback       |
| `carousel`   | All the files, again and again                  | A `tally`, with feedback       |
| `one_way`    | A queue's shipments, until each has got out     | An `idle_sender`, a `backoff`  |
| `confirming` | A queue's shipments, until each is confirmed    | A `backoff`                    |

A schedule has the runner send each transfer, and adds whatever goes wrong to the failure log. It
opens no socket, and does not decide the exit status.
"""
