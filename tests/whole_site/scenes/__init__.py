"""Short stories of a site that serves its cars. Each rests on one safeguard.

A scene fails with an `AssertionError` if the cars are served wrongly or a limit is broken.
"""
