"""The real server, with a type and an org."""

import os
import subprocess
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import httpx
import pytest

from hooklog import Hooklog

TARGET = Path(os.environ.get("CARGO_TARGET_DIR", Path(__file__).parents[3] / "target"))
BINARY = os.environ.get("HOOKLOG_BINARY", str(TARGET / "debug/hooklog"))
TOKEN = "the-admin-token-of-the-tests"
# Well below the 25 s of a long-poll.
SOON_SECONDS = 10


def wait_until(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + SOON_SECONDS
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def wait_for_readers(url: str, count: int) -> None:
    headers = {"Authorization": f"Bearer {TOKEN}"}
    wait_until(lambda: f"hooklog_waiting_readers {count}\n" in httpx.get(f"{url}/metrics", headers=headers).text)


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setenv("no_proxy", "*")


@pytest.fixture
def server(tmp_path: Path) -> Iterator[subprocess.Popen[str]]:
    flags = ["--listen", "127.0.0.1:0", "--data-dir", str(tmp_path), "--allow-destinations", "127.0.0.1"]
    with subprocess.Popen(
        [BINARY, "serve", *flags, "--admin-token", TOKEN], stdout=subprocess.PIPE, text=True
    ) as child:
        yield child
        child.kill()


@pytest.fixture
def url(server: subprocess.Popen[str]) -> str:
    assert server.stdout
    return server.stdout.readline().split()[-1]


@pytest.fixture
def hooklog(url: str) -> Iterator[Hooklog]:
    with Hooklog(url, TOKEN, retry_seconds=0.5, http=httpx.Client(trust_env=False)) as client:
        client.api.create_event_type({"name": "order.paid"})
        client.api.create_org({"id": "acme", "eventTypes": ["order.*"]})
        yield client
