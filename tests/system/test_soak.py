"""A short run of what `make soak` does."""

from soak import Soak

NOT_YET = ("vmsplice reboot stop_blade change_blades forget hang_up bring_home set_guest "
           "no_address_space no_descriptors full_tmpfs").split()


def test_a_short_soak(lab):
    soak = Soak(lab, seed=1, without=NOT_YET)
    soak.run(60)
    assert {"kill", "stall", "partition"} <= set(soak.counts)
