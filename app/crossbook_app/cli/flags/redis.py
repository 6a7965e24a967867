"""The flags that say how to reach Redis."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from crossbook_app.cli.flags.options import fail, flag, read_secret

if TYPE_CHECKING:
    from crossbook_bus.adapters.redis import RedisSettings


@dataclass(frozen=True, repr=False)
class RedisOptions:
    help_panel = "Redis"
    redis: Annotated[str | None, flag("A redis:// URL, or rediss:// for TLS.")] = None
    redis_ca: Annotated[Path | None, flag("PEM roots for TLS.")] = None
    redis_password: Annotated[str | None, flag("The Redis password.")] = None
    redis_password_file: Annotated[Path | None, flag("A file that holds the password.")] = None

    def settings(self, namespace: str) -> "RedisSettings":
        from crossbook_bus.adapters.redis import RedisSettings

        if not self.redis:
            fail("no Redis is set; give --redis redis://HOST:PORT or CROSSBOOK_REDIS", 2)
        password = read_secret("redis-password", self.redis_password, self.redis_password_file)
        return RedisSettings(self.redis, namespace, password, self.redis_ca)
