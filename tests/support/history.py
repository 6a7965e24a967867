"""These functions read the SQL history, through the API or from its tables."""

from collections import Counter

import sqlalchemy as sa

from crossbook_history.database import HistoryDatabase, file_url, parse_url
from testbed.stack import eventually

# A query waits for the history for a share of the gateway's `answer_seconds`. An exchange that
# tests share needs more than the default, since on a busy machine its history may still be writing
# an earlier test's orders.
SHARED_ANSWER_SECONDS = 60


def await_history(query, *arguments, seconds=60):
    """Return the query's first true result, retrying while the history cannot answer."""

    def ask():
        try:
            return query(*arguments)
        except Exception as error:
            if "the history cannot answer" not in str(error):
                raise
            return False

    return eventually(ask, seconds, what=query)


def everything(method, field, **fields):
    """Return every entry of a paged list."""
    found, token = [], ""
    while True:
        page = method(page_token=token, **fields)
        found += getattr(page, field)
        if not (token := page.next_page_token):
            return found


def lines(api, account, **fields):
    return everything(api.GetStatement, "lines", account=account, **fields)


def adds_up(api, account):
    """Return whether the statement adds up to the account's totals, line by line."""
    held, sums = api.balances(account), Counter()
    for line in lines(api, account, page_size=1000):
        sums[line.denom] += int(line.change)
        assert sums[line.denom] == int(line.balance), line
    return +sums == +Counter({denom: total for denom, (total, _) in held.items()})


def sql(stack, statement):
    given = stack.env.get("CROSSBOOK_DATABASE")
    database = HistoryDatabase(parse_url(given) if given else file_url(stack.folder / "data"))

    def run(connection):
        result = connection.execute(sa.text(statement))
        return [tuple(row) for row in result] if result.returns_rows else []

    try:
        return database.transact(run, writes=True)
    finally:
        database.close()
