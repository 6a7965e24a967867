"""The flags that say how to reach Redis."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from crossbook_app.cli.flags.options import fail, flag, read_secret

if TYPE_CHECKING:
    from crossbook_bus.adapters.redis import RedisSettings


@dataclass(frozen=True, repr=False)
class RedisOptions:
    redis: Annotated[
        str | None, flag("redis", "A redis:// URL, or rediss:// for TLS.", "Redis")
    ] = None
    redis_ca: Annotated[Path | None, flag("redis-ca", "PEM roots for TLS.", "Redis")] = None
    redis_password: Annotated[
        str | None, flag("redis-password", "The Redis password.", "Redis")
    ] = None
    redis_password_file: Annotated[
        Path | None, flag("redis-password-file", "A file that holds the password.", "Redis")
    ] = None

    def settings(self, namespace: str) -> "RedisSettings":
        from crossbook_bus.adapters.redis import RedisSettings

        if not self.redis:
            fail("no Redis is set; give --redis redis://HOST:PORT or CROSSBOOK_REDIS", 2)
        password = read_secret("redis-password", self.redis_password, self.redis_password_file)
        return RedisSettings(self.redis, namespace, password, self.redis_ca)
