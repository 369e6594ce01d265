"""One module per `coordinator` command, each with a function named `command`."""
