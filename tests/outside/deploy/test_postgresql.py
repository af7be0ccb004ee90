"""The manual's rights for the role, and its continuous backup, as they are written there."""

import os
import signal
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pytest
from support import SECRETS, Postgres, manual_block, node, wait_until


def test_a_role_needs_only_the_rights_that_the_manual_names(tmp_path: Path, postgres: Postgres) -> None:
    postgres.run("CREATE DATABASE app; REVOKE ALL ON DATABASE app FROM PUBLIC")
    postgres.run("REVOKE ALL ON SCHEMA public FROM PUBLIC", "app")
    # The cluster's superuser has the name that the manual gives to the role.
    postgres.run(manual_block("postgresql.md", "CREATE ROLE").replace("hooklog", "modest"), "app")
    url = postgres.url_of("modest:PASSWORD", "app") + "?schema=modest"
    variables = {**SECRETS, "HOOKLOG_DATABASE_URL": url, "HOOKLOG_ALLOW_DESTINATIONS": "127.0.0.1"}

    with node(tmp_path, variables) as one:
        one.create_acme()
        # The receiver is the node's own probe, which refuses a POST. That is an outcome to record too.
        one.post("org/acme/eventHooks", destination=f"http://{one.address}/healthz", eventTypes=["order.*"])
        with node(tmp_path, variables) as two:
            event = two.publish()
            deliveries = "/v1/org/acme/deliveries"
            wait_until("an attempt", lambda: '"attemptCount":1' in two.http.get(deliveries).raise_for_status().text)
            assert two.post("org/acme/events/erase", ids=[event])["erased"] == 1
            assert event not in one.event_ids()
            one.http.delete("/v1/orgs/acme").raise_for_status()


@contextmanager
def shell(postgres: Postgres, script: str) -> Iterator[None]:
    """Runs a script in the cluster's folder, as its owner. What it left in the background ends with the block."""
    folder = Path(postgres.pg_ctl).parent
    env = {"PATH": postgres.path, "BACKUP_URL": postgres.url}
    process = subprocess.Popen(
        ["bash", "-ec", f"{script}\necho done; exec sleep infinity"],
        cwd=folder,
        env=env,
        user=folder.stat().st_uid,
        stdout=subprocess.PIPE,
        text=True,
        process_group=0,
    )
    with process:
        try:
            assert process.stdout and "done\n" in process.stdout
            yield
        finally:
            os.killpg(process.pid, signal.SIGKILL)


def test_a_continuous_backup_restores_events_that_came_after_the_base_backup(
    tmp_path: Path, postgres: Postgres, request: pytest.FixtureRequest
) -> None:
    stop_restored = [postgres.pg_ctl, "stop", "--pgdata", "restored", "--mode", "immediate"]
    request.addfinalizer(lambda: subprocess.run(stop_restored, check=False))
    variables = {**SECRETS, "HOOKLOG_DATABASE_URL": postgres.url}
    with node(tmp_path, variables) as running:
        running.create_acme()
        events = [running.publish()]
        with shell(postgres, manual_block("deploying.md", "pg_basebackup")):
            # So that the last event has reached the backup when its publish returns.
            postgres.run("ALTER SYSTEM SET synchronous_standby_names = pg_receivewal; SELECT pg_reload_conf()")
            postgres.run(
                "DO $$ BEGIN WHILE NOT EXISTS (SELECT FROM pg_stat_replication WHERE sync_state = 'sync') "
                "LOOP PERFORM pg_sleep(0.05), pg_stat_clear_snapshot(); END LOOP; END $$"
            )
            events.append(running.publish())
            subprocess.run([postgres.pg_ctl, "stop", "--mode", "immediate"], check=True)
        with shell(postgres, manual_block("deploying.md", "recovery.signal")):
            wait_until("the node to follow", lambda: running.http.get("/readyz").status_code == 200)
            assert running.event_ids() == events
