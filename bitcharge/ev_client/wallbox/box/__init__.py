"""What the connectors of one wallbox share: its clock, its ways, its reports. Free of I/O."""
