import pytest


@pytest.fixture
def rig():
    """Makes rigs, and closes them after the test."""
    from vehicles.rig import Rig

    made = []

    def make(*arguments, **overrides):
        made.append(Rig(*arguments, **overrides))
        return made[-1]

    yield make
    for each in made:
        each.close()


@pytest.fixture
def flying(rig):
    """Makes a rig that is five steps into an episode, begun from wherever it was."""
    from vehicles.rig import steady

    def make(*arguments, **overrides):
        made = rig(*arguments, **{"vehicle__start_tolerance": 2.0, **overrides})
        made.policy = steady(made.model)
        made.begin(5)
        return made

    return make
