"""The real binary and a real PostgreSQL, for the tests of `deploy/` and its page in the manual."""

import os
import re
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import httpx

ROOT = Path(__file__).resolve().parents[3]
DEPLOY = ROOT / "deploy"
BINARY = os.environ.get("HOOKLOG_BINARY", str(ROOT / "target/debug/hooklog"))
SECRETS = {"HOOKLOG_ADMIN_TOKEN": "the-admin-token-of-the-tests", "HOOKLOG_SECRET_KEY": "k" * 32}
PATIENCE_SECONDS = 60


def output_of(*command: str | Path) -> str:
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_SECONDS)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def wait_until(what: str, condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.1)


def manual_block(page: str, containing: str) -> str:
    blocks: list[str] = re.findall(r"^```\w+\n(.*?)^```", (ROOT / "docs" / page).read_text(), re.DOTALL | re.MULTILINE)
    [block] = [block for block in blocks if containing in block]
    return block


def image_variables() -> dict[str, str]:
    last_stage = (DEPLOY.parent / "Dockerfile").read_text().split("\nFROM ")[-1]
    return dict(re.findall(r"(HOOKLOG_\w+)=(\S+)", last_stage))


@dataclass
class Postgres:
    url: str
    pg_ctl: str
    path: str
    """A value for PATH that has the server's programs."""

    def url_of(self, user: str, database: str) -> str:
        return f"postgres://{user}@127.0.0.1:{urlsplit(self.url).port}/{database}"

    def run(self, sql: str, database: str = "postgres") -> None:
        url = self.url.removesuffix("postgres") + database
        subprocess.run(["psql", "--quiet", "--set", "ON_ERROR_STOP=1", url], input=sql, text=True, check=True)


@dataclass
class Node:
    http: httpx.Client
    address: str

    def post(self, route: str, **body: object) -> dict[str, Any]:
        answer: dict[str, Any] = self.http.post(f"/v1/{route}", json=body).raise_for_status().json()
        return answer

    def create_acme(self) -> None:
        self.post("eventTypes", name="order.paid")
        self.post("orgs", id="acme", autoEnable=["order.*"])

    def publish(self) -> int:
        return int(self.post("org/acme/events", type="order.paid", data={})["id"])

    def event_ids(self) -> list[int]:
        return [event["id"] for event in self.http.get("/v1/org/acme/events").raise_for_status().json()["events"]]


@contextmanager
def node(folder: Path, variables: Mapping[str, str], args: Sequence[str] = ("serve",)) -> Iterator[Node]:
    """Runs hooklog on a free port of loopback. It must know every variable, and stop cleanly on SIGTERM."""
    env = {**variables, "HOOKLOG_LISTEN": "127.0.0.1:0"}
    process = subprocess.Popen(
        [BINARY, *args], env=env, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )
    try:
        assert process.stdout
        started = process.stdout.readline()
        assert started.startswith("listening on "), started
        url = started.split()[-1]
        headers = {"Authorization": f"Bearer {variables['HOOKLOG_ADMIN_TOKEN']}"}
        with httpx.Client(base_url=url, headers=headers, timeout=PATIENCE_SECONDS, trust_env=False) as http:
            yield Node(http, urlsplit(url).netloc)
    finally:
        process.terminate()
        log = process.communicate(timeout=PATIENCE_SECONDS)[1]
        print(log)
    assert process.returncode == 0
    assert "is not a setting" not in log
