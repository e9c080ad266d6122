import pytest

from harness.vm import Disk, Image


@pytest.fixture
def image(lab):
    return Image(lab)


@pytest.fixture
def disk(lab):
    return Disk(lab, mib=128)
