// This module holds what the account's tables share.

import { nameOf, samePair } from "../lib/assets.js";
import { html, htmlById, show } from "../lib/dom.js";
import { words } from "../lib/format.js";

/**
 * @import { Account, Fill, Order } from "./account.js"
 * @import { Exchange } from "../market/exchange.js"
 * @typedef {{key: string, cells: import("../lib/dom.js").Child[], dim?: boolean}} Row
 */

/**
 * Returns a function that draws a table. A table can be long, so it is drawn only from new items.
 * @template T
 * @param {string} id
 * @param {string} what a name for its rows, such as "open orders"
 * @param {string[]} heads
 * @param {(item: T) => Row} toRow
 * @returns {(account: Account | undefined, items: T[] | undefined) => void}
 */
export function table(id, what, heads, toRow) {
  /** @type {T[] | undefined} */
  let drawn;
  /** @param {Row} row */
  const line = ({ key, cells, dim }) =>
    html(
      "tr",
      { "data-key": key, class: dim ? "dim" : "" },
      ...cells.map((cell, at) => html("td", { "data-head": heads[at] ?? "" }, cell)),
    );
  return (account, items) => {
    if (!items?.length) {
      const loading = account?.problem ? "Not loaded" : "Loading…";
      const text = !account ? `Use a key to see your ${what}` : items ? `No ${what}` : loading;
      show(htmlById(id), html("caption", { class: "empty" }, text));
    } else if (items !== drawn) {
      show(
        htmlById(id),
        html("thead", {}, html("tr", {}, ...heads.map((head) => html("th", {}, head)))),
        html("tbody", {}, ...items.map(toRow).map(line)),
      );
    }
    drawn = items;
  };
}

/**
 * Returns a row's first two cells, and its grid. An account may also trade pairs that are not
 * opened markets, and those have no listed grid.
 * @param {Order | Fill} row
 * @param {Exchange} exchange
 */
export function rowStart(row, { markets }) {
  const { tick, step } = markets.find((market) => samePair(market, row)) ?? {};
  const side = html(
    "span",
    { class: row.side === "SIDE_BUY" ? "up" : "down" },
    words(row.side, "SIDE_"),
  );
  return { cells: [nameOf(row), side], tick, step };
}
