"""The trading page's static files are served from memory."""

from collections.abc import Iterator
from hashlib import sha256
from http import HTTPStatus
from importlib.resources import files
from importlib.resources.abc import Traversable

from aiohttp import web

_CONTENT_TYPES = {
    "html": "text/html",
    "css": "text/css",
    "js": "text/javascript",
    "svg": "image/svg+xml",
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'; require-trusted-types-for 'script'",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


class PageFile:
    def __init__(self, content_type: str, content: bytes) -> None:
        self._content, self._etag = content, f'"{sha256(content).hexdigest()[:20]}"'
        content_type += "; charset=utf-8"
        self._headers = {**_HEADERS, "Content-Type": content_type, "ETag": self._etag}

    def response(self, request: web.BaseRequest) -> web.Response:
        if request.headers.get("If-None-Match") == self._etag:
            return web.Response(status=HTTPStatus.NOT_MODIFIED, headers=self._headers)
        return web.Response(body=self._content, headers=self._headers)


def page_files() -> dict[str, PageFile]:
    """Read the page's files, and return them by URL path."""
    found = dict(_read_folder(files(__package__) / "page", "/page"))
    found["/"] = found.pop("/page/index.html")
    return found


def _read_folder(folder: Traversable, path: str) -> Iterator[tuple[str, PageFile]]:
    for entry in folder.iterdir():
        if entry.is_dir():
            yield from _read_folder(entry, f"{path}/{entry.name}")
        elif content_type := _CONTENT_TYPES.get(entry.name.rpartition(".")[2]):
            yield f"{path}/{entry.name}", PageFile(content_type, entry.read_bytes())
