"""The lease, and the answers that keep it alive. Free of I/O. See docs/protocol.md."""
