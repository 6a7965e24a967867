// This module lists the account's open orders. The list changes by itself, so it holds still while
// it is in use, and a row that may have moved unnoticed refuses a click.

import { isWaiting } from "../account/account.js";
import { describeTerms, paragraph } from "../account/outcomes.js";
import { rowStart, table } from "../account/tables.js";
import { subtract } from "../lib/decimal.js";
import { html, htmlById, onClick, show } from "../lib/dom.js";
import { NOTHING, dateTime, formatAmount, words } from "../lib/format.js";
import { isFromPointer } from "../lib/input_guards.js";
import { cancelAll, cancelOrder } from "./cancelling.js";
import { MisclickGuard } from "./misclick_guard.js";

/**
 * @import { Account, Order } from "../account/account.js"
 * @import { Exchange } from "../market/exchange.js"
 * @import { Session } from "../account/session.js"
 * @typedef {{order: Order, action: "Cancel" | "Sent…" | "Closed"}} Listed
 */

const HEADS = ["Market", "Side", "Type", "Price", "Quantity", "Filled", "Placed", ""];
const ACTIONS = /** @type {const} */ ({ pending: "Sent…", done: "Closed", failed: "Cancel" });
const ROWS_AT_A_TIME = 500;
// A refused click is recorded among the cancels under this key, which is no order's id.
const REFUSED_CLICK = "!";

/** @type {(listed: Listed, exchange: Exchange) => import("../account/tables.js").Row} */
function orderRow({ order, action }, exchange) {
  const { cells, tick, step } = rowStart(order, exchange);
  const { orderId, price, stopPrice = "", quantity, remainingQuantity } = order;
  const button = {
    "data-cancel": orderId,
    "aria-label": `${action}: ${describeTerms(order)}`,
    "aria-disabled": `${action === "Closed"}`,
  };
  cells.push(
    isWaiting(order)
      ? `stop at ${formatAmount(stopPrice, tick)}`
      : words(order.type, "ORDER_TYPE_"),
    price ? formatAmount(price, tick) : NOTHING,
    formatAmount(quantity, step),
    formatAmount(subtract(quantity, remainingQuantity), step),
    html("span", { class: "dim", title: orderId }, dateTime(order.createTime)),
    html("button", button, action),
  );
  return { key: orderId, cells, dim: action !== "Cancel" };
}

/**
 * Returns the account's open orders, in the places that they have among `held`. An order there that
 * has closed keeps its place, and new ones go to the end.
 * @type {(account: Account, held: Listed[]) => Listed[]}
 */
function arranged({ orders = [], cancels }, held) {
  /** @type {Map<string, Listed>} */
  const rows = new Map(held.map(({ order }) => [order.orderId, { order, action: "Closed" }]));
  for (const order of orders) {
    const cancel = cancels.get(order.orderId);
    rows.set(order.orderId, { order, action: cancel ? ACTIONS[cancel.stage] : "Cancel" });
  }
  return [...rows.values()];
}

/** @type {(exchange: Exchange, session: Session, changed: () => void) => () => void} */
export function openOrders(exchange, session, changed) {
  const toRow = (/** @type {Listed} */ listed) => orderRow(listed, exchange);
  const drawTable = table("orders", "open orders", HEADS, toRow);
  const guard = new MisclickGuard(htmlById("orders-pane"));
  /** @type {Listed[] | undefined} */
  let rows;
  /** @type {unknown[]} what the rows were made from */
  let sources = [];
  let mostRows = ROWS_AT_A_TIME;

  onClick(htmlById("orders"), "data-cancel", async (id, click) => {
    const [{ account }, row] = [session, rows?.find(({ order }) => order.orderId === id)];
    if (!account || !row || row.action === "Closed") return;
    if (isFromPointer(click) && guard.mayHaveMissed(id)) {
      guard.renew();
      const text =
        "Not cancelled: the list moved under the pointer. Check the row, and press again.";
      return account.noteCancel(REFUSED_CLICK, { stage: "failed", tone: "bad", text });
    }
    await cancelOrder(account, row.order);
    // After a slow answer, an impatient second press must still find the same row.
    guard.hold();
  });
  htmlById("cancel-all").addEventListener(
    "click",
    () => session.account && cancelAll(session.account),
  );
  htmlById("older-orders").addEventListener("click", () => {
    mostRows += ROWS_AT_A_TIME;
    changed();
  });

  return () => {
    const [{ account }, before] = [session, rows ?? []];
    const latest = [account?.orders, account?.cancels, mostRows];
    if (latest.some((source, at) => source !== sources[at])) {
      const held = guard.isHeld && account?.orders?.length ? before : [];
      rows = account?.orders && arranged(account, held).slice(0, mostRows);
      guard.noteRows(rows?.map(({ order }) => order.orderId) ?? []);
      sources = latest;
    }
    drawTable(account, rows);
    htmlById("older-orders").hidden = (account?.orders?.length ?? 0) <= mostRows;
    const cancels = [...(account?.cancels.values() ?? [])];
    const shown = cancels.filter((one) => one === cancels.at(-1) || /bad|warning/.test(one.tone));
    show(htmlById("cancel-outcome"), ...shown.map(paragraph));
    guard.notePosition();
  };
}
