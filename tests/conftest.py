import gc

import pytest

import hybridjax as hj

hj.configure()


def pytest_addoption(parser):
    parser.addoption("--array-code", action="store_true", help="test the code that a GPU runs")


def pytest_configure(config):
    hj.configure(native=not config.getoption("--array-code"))


@pytest.fixture(autouse=True, scope="module")
def _spare_the_collector():
    """JAX's caches grow to millions of objects, which every full collection would walk again."""
    yield
    gc.collect()
    gc.freeze()
