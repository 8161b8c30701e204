import hybridjax as hj

hj.configure()


def pytest_addoption(parser):
    parser.addoption("--array-code", action="store_true", help="test the code that a GPU runs")


def pytest_configure(config):
    hj.configure(native=not config.getoption("--array-code"))
