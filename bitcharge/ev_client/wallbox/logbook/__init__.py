"""Each session with its card, its times and its energy, for `--keep-sessions`. Free of I/O.

It listens beside the load management, and steers nothing. That needs to know only what holds now,
and so passes over a box's backlog. Here every start and every stop counts, however late it comes.

    entry.py    one transaction, and what its energy comes to
    page.py     the last few transactions of one bay
    book.py     which transaction each of a box's reports belongs to
"""
