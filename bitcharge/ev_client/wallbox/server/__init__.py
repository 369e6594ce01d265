"""The edge: WebSockets, TLS, and the files of passwords and cards."""
