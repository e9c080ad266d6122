"""A short run of what `make soak` does."""

from soak import Soak

NOT_YET = ("hang_up bring_home set_guest").split()


def test_a_short_soak(lab):
    soak = Soak(lab, seed=1, without=NOT_YET)
    soak.run(60)
    assert {"kill", "stall", "partition"} <= set(soak.counts)
