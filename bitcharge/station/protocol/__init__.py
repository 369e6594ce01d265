"""Who may hold what: rosters, rounds and the ledger. Free of I/O. See docs/protocol.md."""
