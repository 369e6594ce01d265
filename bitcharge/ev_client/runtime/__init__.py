"""The I/O of an EV process: sockets, clock and output around the protocol."""
