"""The search under several limits: `prices` comes near, and `stages` makes the requests fit."""
