"""MLflow's database: making the project's own, keeping it right after a move, and sparing a shared one."""

import re
import sqlite3
from contextlib import closing
from pathlib import Path

import sqlalchemy
from filelock import FileLock

from ...lib.errors import StorageError
from ...lib.io.atomic import scratch_folder, storage_errors

_DATABASES = ("sqlite", "postgresql", "mysql", "mssql")


def sqlite_uri(path: Path) -> str:
    """Escaped, since a folder's name may hold % or ?."""
    return sqlalchemy.URL.create("sqlite", database=path.as_posix()).render_as_string()


def create_store(database: Path) -> None:
    """Creating the tables takes seconds. Neither a second run nor a kill may catch it half-way."""
    if database.exists():
        return
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    with scratch_folder(database.parent) as scratch, storage_errors(database.parent):  # noqa: SIM117
        with FileLock(database.with_name(".lock")):
            if not database.exists():
                store = SqlAlchemyStore(sqlite_uri(scratch / database.name), database.parent.as_uri())  # type: ignore[no-untyped-call]
                store.engine.dispose()  # Windows renames no file that is open
                (scratch / database.name).rename(database)


def follow_move(database: Path) -> None:
    """MLflow keeps absolute addresses. Those under the project's former folder become the present one's."""
    here = database.parent
    with closing(sqlite3.connect(database, timeout=20)) as connection, connection:
        places = [place for (place,) in connection.execute("SELECT artifact_location FROM experiments")]
        roots = {
            found[1] for p in places if (found := re.fullmatch(r"(file:.*/mlruns)/artifacts/[^/]+", p or ""))
        }
        for root in roots - {here.as_uri()}:
            project = Path(_path_of(root)).parent.as_posix()
            for table, column, old, new, only in (
                ("experiments", "artifact_location", root, here.as_uri(), ""),
                ("runs", "artifact_uri", root, here.as_uri(), ""),
                ("tags", "value", project, here.parent.as_posix(), "AND key = 'output'"),
            ):
                connection.execute(
                    f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1) "
                    f"WHERE substr({column}, 1, length(:old)) = :old {only}",
                    {"old": f"{old}/", "new": f"{new}/"},
                )


def _path_of(uri: str) -> str:
    from mlflow.utils.file_utils import local_file_uri_to_path

    return str(local_file_uri_to_path(uri))  # type: ignore[no-untyped-call]


def require_same_schema(uri: str) -> None:
    """MLflow's client migrates a database that lacks a table, which locks out all who use an older one."""
    if not uri.startswith(tuple(f"{name}{sign}" for name in _DATABASES for sign in ":+")):
        return
    from mlflow.store.db import utils

    engine = utils.create_sqlalchemy_engine_with_retry(uri)  # type: ignore[no-untyped-call]
    try:
        if not sqlalchemy.inspect(engine).get_table_names():
            return
        found, needed = utils._get_schema_version(engine), utils._get_latest_schema_revision()  # type: ignore[no-untyped-call]
    finally:
        engine.dispose()
    if found != needed:
        raise StorageError(
            f"The database {uri} has the schema {found or 'of another program'}, and this MLflow needs "
            f"{needed}. It was left as it is. Log through its MLflow server, install the MLflow that it was "
            "made with, or have its owner back it up and run `mlflow db upgrade`."
        )
