"""The format of the records under `--state`, for every room that saves something."""
