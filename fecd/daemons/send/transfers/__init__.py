"""This package sends one transfer of files at a time, for any schedule.

- `runner` turns a list of files into a `transfer`, and sends it until its schedule has had enough.
- `outages` plans what each transfer spends on surviving an outage.
- `events` tells the user what became of each file, and `receivers` does so for each receiver.
- `pace` tells the user why a transfer is slow.

Nothing here decides what is sent next, or whether the run has failed. The schedule does both.
"""
