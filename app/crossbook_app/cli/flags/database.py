"""The flags that say which SQL database holds the history."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from crossbook_app.cli.flags.options import fail, flag, read_secret
from crossbook_bus.errors import Fault

if TYPE_CHECKING:
    from sqlalchemy import URL


@dataclass(frozen=True, repr=False)
class DatabaseOptions:
    help_panel = "History"
    database: Annotated[str | None, flag("The history's postgresql:// URL, or `none`.")] = None
    database_password: Annotated[str | None, flag("The database's password.")] = None
    database_password_file: Annotated[Path | None, flag("A file that holds the password.")] = None

    def url(self, data_dir: Path | None = None) -> "URL | None":
        """Return the database's URL, if any. An embedded exchange's default is in `data_dir`."""
        if (self.database or "").lower() == "none" or not (self.database or data_dir):
            return None
        from crossbook_history.database import file_url, parse_url

        if data_dir is not None and not self.database:
            from crossbook_app.serve.embedded import HISTORY_ELSEWHERE_FILE

            if (marker := data_dir / HISTORY_ELSEWHERE_FILE).exists():
                fail(
                    "this exchange keeps its history in another database; give it in --database "
                    f"or CROSSBOOK_DATABASE, or delete {marker} to go back to history.db",
                    2,
                )
            return file_url(data_dir)
        given, file = self.database_password, self.database_password_file
        password = read_secret("database-password", given, file)
        try:
            return parse_url(self.database or "", password)
        except Fault as fault:
            fail(str(fault), 2)
