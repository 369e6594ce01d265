"""Play a log of charging sessions against a limit, and find the limit that a log needs."""
