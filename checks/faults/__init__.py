"""The fault simulation: real daemons on a virtual clock, network and disk."""
