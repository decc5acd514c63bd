import pytest


@pytest.fixture
def rig(tmp_path):
    """Makes a rig, from the arguments of `base_config`."""
    from robots.rig import Rig, base_config

    return lambda *arguments, **values: Rig(base_config(tmp_path, *arguments, **values))


@pytest.fixture
def running(rig):
    """Makes a rig that is three steps into an episode."""

    def make(*arguments, **values):
        made = rig(*arguments, **values)
        made.begin(3)
        return made

    return make
