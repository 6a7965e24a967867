"""Tests the history on PostgreSQL as deployed: pooled, replicated, encrypted and at times down."""

import os
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import psycopg
import pytest
import trustme

from crossbook_bus.errors import Fault, Unavailable
from crossbook_history.database import HistoryDatabase, parse_url
from testbed.pgbouncer import PROGRAM, pgbouncer
from testbed.postgres import PASSWORD, USER
from testbed.stack import eventually, free_port
from tests.deploy.containers import require
from tests.history.test_faults import embedded, outages, trade, trading  # noqa: F401
from tests.support.history import adds_up

pytestmark = pytest.mark.slow


def query(url, statement="SELECT 1", writes=False):
    with closing(HistoryDatabase(parse_url(url))) as database:
        return database.transact(lambda to: to.exec_driver_sql(statement).scalar(), writes)


def name_in(url):
    return url.rpartition("/")[2]


@pytest.fixture(params=["directly", "through PgBouncer"])
def url(request, postgres):
    """A database in the C locale's encoding, which most containers and scripts end up with."""
    url = postgres.new_database("TEMPLATE template0 LOCALE 'C' ENCODING 'SQL_ASCII'")
    if request.param == "directly":
        yield url
    else:
        require(PROGRAM)
        with pgbouncer(postgres) as port:
            yield url.replace(f":{postgres.port}/", f":{port}/")


def test_it_records_answers_and_resumes_after_a_read_only_period(embedded, postgres, url):  # noqa: F811
    embedded.configure(database=url)
    api, book = trading(embedded)
    ann, name = book.trader(), name_in(url)
    trade(book, ann, 300)
    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(lambda _: api.GetStatement(account=ann, page_size=1).lines, range(40)))

    postgres.run("postgres", f"ALTER DATABASE {name} SET default_transaction_read_only = on")
    cut_off = "SELECT pg_terminate_backend(pid, 9000) FROM pg_stat_activity"
    postgres.run("postgres", f"{cut_off} WHERE datname = '{name}'")
    api.deposit(ann, book.base, 1)
    refusals = (postgres.folder / "log").read_text
    before = refusals().count("read-only transaction")
    eventually(lambda: refusals().count("read-only transaction") > before + 2)
    postgres.run("postgres", f"ALTER DATABASE {name} RESET default_transaction_read_only")

    trade(book, ann, 1)
    assert sum("read-only" in reason for reason in outages(embedded)) == 1
    assert adds_up(api, ann) and "the history has resumed" in embedded.log("up")
    embedded.audit()


def test_a_locked_table_is_an_outage_that_ends_with_the_lock(embedded, postgres):  # noqa: F811
    embedded.configure(database=(url := postgres.new_database()))
    api, book = trading(embedded)
    trade(book, ann := book.trader(), 1)
    with psycopg.connect(url) as blocker:
        blocker.execute("LOCK TABLE movements")
        api.deposit(ann, book.base, 1)
        (reason,) = eventually(lambda: outages(embedded))

    assert "lock timeout" in reason and trade(book, ann, 1)


def test_both_ends_of_a_writers_connection_probe_the_other_for_ten_seconds(postgres):
    def settings(connection):
        number = connection.connection.driver_connection.fileno()
        with socket.socket(fileno=os.dup(number)) as link:
            options = ("TCP_KEEPIDLE", "TCP_KEEPINTVL", "TCP_KEEPCNT", "TCP_USER_TIMEOUT")
            client = [link.getsockopt(socket.IPPROTO_TCP, getattr(socket, one)) for one in options]
        names = ("keepalives_idle", "keepalives_interval", "keepalives_count", "user_timeout")
        return client, [int(connection.exec_driver_sql(f"SHOW tcp_{n}").scalar()) for n in names]

    with closing(HistoryDatabase(parse_url(postgres.url("postgres")))) as database:
        assert database.transact(settings, writes=True) == 2 * ([5, 1, 5, 10_000],)


def test_of_several_hosts_it_takes_one_that_can_be_written_to(postgres):
    name = name_in(postgres.new_database())
    hosts = f"127.0.0.1:{free_port()},127.0.0.1:{postgres.port}"
    url = f"postgresql://{USER}:{PASSWORD}@{hosts}/{name}"
    assert query(url, "SELECT current_database()", writes=True) == name

    postgres.run("postgres", f"ALTER DATABASE {name} SET default_transaction_read_only = on")

    with pytest.raises(Unavailable, match="read-only"):
        query(url)
    assert query(f"{url}?target_session_attrs=any") == 1


def test_verify_full_trusts_the_systems_roots_unless_it_has_its_own(
    postgres, tmp_path, monkeypatch
):
    authority, plain = trustme.CA(), postgres.url("postgres")
    postgres.serve_tls(authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.bytes())
    authority.cert_pem.write_to_path(roots := tmp_path / "roots.pem")
    url, is_encrypted = f"{plain}?sslmode=verify-full", "SELECT bool_or(ssl) FROM pg_stat_ssl"
    monkeypatch.setenv("HOME", str(tmp_path))
    eventually(lambda: query(plain, is_encrypted))

    with pytest.raises(Unavailable, match="certificate verify failed"):
        query(url)
    assert query(f"{url}&sslrootcert={roots}", is_encrypted)

    monkeypatch.setenv("SSL_CERT_FILE", str(roots))
    assert query(url, is_encrypted)
    with pytest.raises(Unavailable, match="does not match host name"):
        query(f"{url}&host=other.test&hostaddr=127.0.0.1")

    (tmp_path / ".postgresql").mkdir()
    trustme.CA().cert_pem.write_to_path(tmp_path / ".postgresql/root.crt")
    with pytest.raises(Unavailable, match="certificate verify failed"):
        query(url)


@pytest.mark.parametrize("password", ["5/hush", "hush/5", "a@hush", "%hush"])
def test_a_password_that_libpq_would_misread_is_refused_and_not_repeated(password):
    with pytest.raises(Fault, match="in a password, write") as refused:
        parse_url(f"postgresql://ann:{password}@db:5432/books")
    assert "hush" not in str(refused.value)


@pytest.mark.parametrize(
    "text",
    [
        "postgres://ann:h%2Fu%40sh@db/books?application_name=a@b",
        "postgresql+psycopg://ann@db/books?password=h%2Fu%40sh",
    ],
)
def test_a_password_is_kept_out_of_the_urls_printed_form(text):
    url = parse_url(text)
    assert url.password == "h/u@sh" and "40sh" not in repr(url)
    assert parse_url(text, "from a file").password == "from a file"
