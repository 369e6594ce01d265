"""From the sums of one round to the signals of the next. It sees no message and no EV.

allocator      when to search afresh, and which rounds become the allocation
steering       takes a search or the AIMD prices one round on, and words the signals
site_search    finds the limits that are tight, and hands them to one of two searches:
  one_total/     exact, for a single limit on the total
  many_limits/   for several limits, or those on lines
aimd           prices for rules that never hold still
offers, network, terms    what they all share
"""
