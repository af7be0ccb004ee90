"""Creates an outbox from the manual's model, and adds three rows to it: orm_outbox.py django|sqlalchemy URL."""

import re
import sys
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

MANUAL = Path(__file__).parents[2] / "docs/publishing.md"
ROWS: list[dict[str, Any]] = [
    {"org": "acme", "type": "order.paid", "data": {"total": 42}, "entity_id": "order-1"},
    {"org": "nobody", "type": "order.paid", "data": {}},
    {"org": "acme", "type": "order.paid", "data": {"total": 43}},
]


def model_in_manual(orm: str, names: dict[str, Any]) -> type[Any]:
    examples = re.findall(r"```python\n(.*?)```", MANUAL.read_text(encoding="utf-8"), re.DOTALL)
    exec(next(example for example in examples if f"from {orm}" in example), names)
    model: type[Any] = names["HooklogOutbox"]
    return model


def with_django(url: str) -> None:
    import django
    from django.conf import settings
    from django.db import connection, transaction

    parts = urlsplit(url)
    login = {"USER": parts.username, "PASSWORD": parts.password, "HOST": parts.hostname, "PORT": parts.port}
    database = {"ENGINE": "django.db.backends.postgresql", "NAME": parts.path[1:], **login}
    # A model must belong to an installed application, and any will do.
    app = "django.contrib.messages"
    settings.configure(DATABASES={"default": database}, INSTALLED_APPS=[app])
    django.setup()
    model = model_in_manual("django", {"__name__": app})
    with connection.schema_editor() as editor:
        editor.create_model(model)
    with transaction.atomic():
        for row in ROWS:
            model.objects.create(**row)


def with_sqlalchemy(url: str) -> None:
    from sqlalchemy import create_engine
    from sqlalchemy.orm import DeclarativeBase, Session

    class Base(DeclarativeBase):
        pass

    model = model_in_manual("sqlalchemy", {"Base": Base})
    engine = create_engine(url.replace("postgres://", "postgresql+psycopg://"))
    Base.metadata.create_all(engine)
    with Session(engine) as session, session.begin():
        session.add_all([model(**row) for row in ROWS])


{"django": with_django, "sqlalchemy": with_sqlalchemy}[sys.argv[1]](sys.argv[2])
