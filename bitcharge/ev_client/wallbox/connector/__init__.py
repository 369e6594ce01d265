"""The logic of one connector and its car, whatever the version of OCPP. Free of I/O."""
