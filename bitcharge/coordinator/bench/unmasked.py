"""An `ev-client` whose masks are all zero, to measure what masking costs. Never for real cars."""

from bitcharge.common.wire.masking import BLOCK_ROUNDS, Masker
from bitcharge.ev_client.cli import main

if __name__ == "__main__":
    Masker._masks_of = lambda self, block: [0] * BLOCK_ROUNDS  # type: ignore[method-assign]
    main()
