"""The owner's page: every bay of this process, and the month's sessions.

The protocol's loop alone may touch an EV. So `overview.py` takes a snapshot there twice a second,
and all the rest reads that in the listener's thread. A control goes the other way, through the
`Rulebook`.
"""
