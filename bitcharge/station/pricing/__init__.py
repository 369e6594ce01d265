"""From the sums of one round to the signal of the next. It sees no message and no EV."""
