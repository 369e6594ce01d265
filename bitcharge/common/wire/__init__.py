"""What crosses the network: messages, their bytes, masks, keys and sockets."""
