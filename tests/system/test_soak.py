"""A short run of what `make soak` does."""

from soak import Soak


def test_a_short_soak(lab):
    soak = Soak(lab, seed=1)
    soak.run(60)
    assert {"kill", "stall", "partition"} <= set(soak.counts)
