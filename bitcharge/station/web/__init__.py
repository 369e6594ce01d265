"""The status page, `/metrics` and `/healthz`.

They are served by a child process. In a thread, a flood of requests would compete with the
rounds for the interpreter's lock and for the station's file descriptors.
"""
