"""The grid operator's limit on what the cars import, as under Germany's §14a EnWG.

A lost input counts as dimmed, and is a fault on the page. It is lost after 5 s without a
connection, with a message that cannot be read, or with no value since connecting. A shorter
`--meter-timeout` shortens that. A broker that goes silent without hanging up takes up to 20 s more
to notice.

Solar power comes on top. The cars also get what the site would export without them, by `--meter` or
else by the meters of the one circuit that has no parent. Line meters need `export=counted`, and
their three readings are added up. While any of those meters has failed, nothing comes on top. The
building's own import never comes off the limit.

After a restart of the station, cars keep what they hold until the signal and the meter have been
read, for one lease at most.
"""
