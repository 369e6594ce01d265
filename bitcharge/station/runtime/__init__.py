"""The edge of a station process: sockets, clock, keys and log around the protocol."""
