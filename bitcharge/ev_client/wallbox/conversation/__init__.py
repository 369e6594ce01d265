"""The OCPP conversation with one wallbox. Only this room knows the messages. Free of I/O."""
