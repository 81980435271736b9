import pytest

from geomrf import GibbsProcess, datasets


@pytest.fixture(scope="session")
def towns():
    return datasets.load_spanish_towns()


@pytest.fixture(scope="session")
def square():
    return datasets.load_window("spanish_towns")


@pytest.fixture(scope="session")
def on_torus(towns, square):
    return GibbsProcess(window=square, boundary="torus", random_state=0).fit(towns)


@pytest.fixture(scope="session")
def free(towns, square):
    return GibbsProcess(window=square, boundary="free", random_state=0).fit(towns)
