"""All the I/O: WebSockets, TLS, and the files of passwords and cards."""
