import subprocess
from collections.abc import Iterator

import pytest
from support import ROOT, Postgres


@pytest.fixture
def postgres() -> Iterator[Postgres]:
    # Closing its input ends `cat`, and the script then removes the cluster.
    report = 'printf "%s\\n" "$HOOKLOG_TEST_POSTGRES" "$HOOKLOG_TEST_PG_CTL" "$PATH"; cat'
    command = [str(ROOT / "scripts/with-postgres"), "sh", "-c", report]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as script:
        assert script.stdout
        yield Postgres(*[script.stdout.readline().strip() for _ in range(3)])
