"""The Compose file, as Compose itself reads it. There is no Docker engine."""

import json
import shutil
import subprocess
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import pytest
from support import DEPLOY, Postgres, image_variables, manual_block, node, output_of


@pytest.fixture
def folder(tmp_path: Path) -> Path:
    """A copy of the file, beside the `.env` that the manual's command writes."""
    (tmp_path / "deploy").mkdir()
    shutil.copy(DEPLOY / "compose.yaml", tmp_path / "deploy")
    without_docker = "docker() { :; }\n" + manual_block("deploying.md", "docker compose")
    subprocess.run(["bash", "-ec", without_docker], cwd=tmp_path, check=True)
    return tmp_path / "deploy"


def services(folder: Path) -> dict[str, Any]:
    config = output_of("docker-compose", "--file", folder / "compose.yaml", "config", "--format=json")
    found: dict[str, Any] = json.loads(config)["services"]
    return found


def test_the_variables_start_hooklog_on_the_database_that_the_file_sets_up(folder: Path, postgres: Postgres) -> None:
    config = services(folder)
    database = config["postgres"]["environment"]
    variables = {**image_variables(), **config["hooklog"]["environment"]}
    [port] = config["hooklog"]["ports"]
    assert variables["HOOKLOG_LISTEN"] == f"0.0.0.0:{port['target']}"

    # PostgreSQL's image names the database after the user.
    user = database["POSTGRES_USER"]
    postgres.run(f"CREATE DATABASE {user}; ALTER ROLE {user} PASSWORD '{database['POSTGRES_PASSWORD']}'")
    address = f"@127.0.0.1:{urlsplit(postgres.url).port}/"
    assert "@postgres:5432/" in variables["HOOKLOG_DATABASE_URL"]
    variables["HOOKLOG_DATABASE_URL"] = variables["HOOKLOG_DATABASE_URL"].replace("@postgres:5432/", address)
    with node(folder, variables) as running:
        running.create_acme()
        assert [running.publish()] == running.event_ids()


@pytest.mark.parametrize("secret", ["POSTGRES_PASSWORD", "HOOKLOG_ADMIN_TOKEN", "HOOKLOG_SECRET_KEY"])
def test_no_secret_has_a_default(folder: Path, secret: str) -> None:
    file = folder / ".env"
    file.write_text(file.read_text().replace(secret, "OTHER"))
    with pytest.raises(AssertionError, match=f"{secret} is missing"):
        services(folder)
