import gc
import io
import os
import signal
import socket
import ssl
import sys
from contextlib import ExitStack

import pytest
import trustme
from hypothesis import HealthCheck, settings

from dtccli.cli.app import App
from dtccli.cli.main import run
from dtccli.sim.server import Simulator
from dtccli.sim.session import Options
from tests.support.archive import Archive
from tests.support.broker import prepare
from tests.support.clock import SUITE_MOMENT, running_from
from tests.support.results import Result
from tests.support.scripted import ScriptedServer

LONG_LAG = 2.5
_SEEDED = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=25, derandomize=True, **_SEEDED)
settings.register_profile("long", max_examples=10_000, **_SEEDED)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


@pytest.fixture(autouse=True)
def isolated(tmp_path_factory, tmp_path, monkeypatch):
    """No test sees the user's settings, state or keyring."""
    for name in [name for name in os.environ if name.startswith("DTC_") or name == "NO_COLOR"]:
        monkeypatch.delenv(name)
    home = tmp_path_factory.mktemp("home")
    monkeypatch.setenv("DTC_CONFIG", str(home / "config.toml"))
    monkeypatch.setenv("DTC_STATE_DIR", str(home / "state"))
    monkeypatch.setenv("PYTHON_KEYRING_BACKEND", "keyring.backends.null.Keyring")
    monkeypatch.setattr("dtccli.model.replay._server_names", {})
    monkeypatch.chdir(tmp_path)
    return home


@pytest.fixture(autouse=True)
def running_clock(request):
    """Start the clock at the suite's moment, or at the one that the test's `clock` mark names."""
    mark = request.node.get_closest_marker("clock")
    with running_from(mark.args[0] if mark else SUITE_MOMENT):
        yield


@pytest.fixture
def config(isolated):
    return isolated / "config.toml"


@pytest.fixture
def dtc(capsysbinary, monkeypatch):
    """Runs a command line in this process. A server among the arguments stands for its port."""

    def invoke(*arguments, stdin=b""):
        words = []
        for argument in arguments:
            words += (
                ["--port", str(argument.port)] if hasattr(argument, "port") else [str(argument)]
            )
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin), encoding="utf-8"))
        code = run(words, App())
        captured = capsysbinary.readouterr()
        result = Result(code, captured.out, captured.err.decode())
        assert "bug" not in result.err, result.err
        return result

    return invoke


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def start_sim(cleanup):
    def start(port=0, tls=None, **options):
        return cleanup.enter_context(Simulator(Options(**options), port=port, tls=tls))

    return start


@pytest.fixture
def sim(start_sim):
    return start_sim()


@pytest.fixture
def server(cleanup):
    return cleanup.enter_context(ScriptedServer())


@pytest.fixture
def closed_port(cleanup):
    """A port that is ours and refuses connections."""
    holder = cleanup.enter_context(socket.socket())
    holder.bind(("127.0.0.1", 0))
    return holder.getsockname()[1]


@pytest.fixture
def broker(server):
    return prepare(server)


@pytest.fixture
def trade(dtc, broker):
    """Runs a command against the scripted broker, with JSON output."""
    return lambda line, *more: dtc(broker, "--format", "json", *line.split(), *more)


@pytest.fixture
def long_lag(monkeypatch):
    """Make dtc wait much longer for late news, so that a busy machine still sends it in time."""
    monkeypatch.setattr("dtccli.client.account.lag.LAG", LONG_LAG)
    monkeypatch.setenv("TEST_LAG", str(LONG_LAG))


@pytest.fixture
def archive(server, monkeypatch):
    monkeypatch.setattr("dtccli.client.history.download.RECONNECT_PAUSES", (0, 0, 0, 0))
    return Archive(server)


@pytest.fixture
def secure(start_sim, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")

    def start(name="127.0.0.1", **validity):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        authority.issue_cert(name, **validity).configure_cert(context)
        return start_sim(tls=context)

    return start


def pytest_configure(config):
    config.addinivalue_line("markers", "clock(moment): start this test's clock at that moment")
    # A shell ignores Ctrl-C in a background job, and the processes of tests would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # numpy's threads for linear algebra are never used, and they spin as each process starts.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Import the test files at the suite's moment too, since their constants may read the clock."""
    gc.disable()
    try:
        with running_from(SUITE_MOMENT):
            return (yield)
    finally:
        # What is loaded by now stays. Searching it for garbage would stall every thread of a test.
        gc.freeze()
        gc.enable()
