"""An error in the parent ends the workers, whatever they are doing."""

import pytest

from bitcharge.coordinator.experiments.workers import Workers


def large_result(advance):
    advance(1)
    return bytes(4_000_000)


def give_up(steps):
    if steps:
        raise TimeoutError


@pytest.mark.timeout(60)
def test_workers_that_are_sending_their_results_end_with_the_block():
    for _ in range(5):
        with pytest.raises(TimeoutError), Workers() as workers:
            workers.run([large_result] * 200, give_up)
