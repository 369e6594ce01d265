"""An `ev-client` whose masks are all zero, to measure what masking costs. Never for real cars."""

from bitcharge.common.masking import Masker
from bitcharge.ev_client.cli import main

if __name__ == "__main__":
    Masker._mask_of = lambda self, round_number: 0  # type: ignore[method-assign]
    main()
