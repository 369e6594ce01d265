"""Optional dependencies."""

from collections.abc import Iterator
from contextlib import contextmanager

from bitcharge.errors import InputError


@contextmanager
def needs_extra(extra: str, feature: str) -> Iterator[None]:
    """Turn a failed import inside the block into the command that installs what is missing."""
    try:
        yield
    except ImportError as error:
        raise InputError(
            f"{feature} needs the package {error.name}, which is not installed. "
            f"Install it with: pip install 'bitcharge[{extra}]'"
        ) from error
