// This module lists the account's open orders. The list changes by itself, so it holds still
// while a pointer moves over it, and a row that has only just moved takes no click.

import { isWaiting } from "./account.js";
import { cancelAll, cancelOrder } from "./cancelling.js";
import { subtract } from "./decimal.js";
import { html, onClick, part, show } from "./dom.js";
import { NOTHING, figure, moment, words } from "./format.js";
import { describeTerms, paragraph } from "./outcomes.js";
import { rowStart, table } from "./tables.js";

/**
 * @import { Order } from "./account.js"
 * @import { Exchange } from "./exchange.js"
 * @import { Session } from "./session.js"
 * @typedef {Order & {hasClosed?: boolean}} Listed
 */

const HEADS = ["Market", "Side", "Type", "Price", "Quantity", "Filled", "Placed", ""];
const ROWS_AT_A_TIME = 500;
const HOLD_MS = 1_500;
const REACTION_MS = 400;

/** @type {(order: Listed, exchange: Exchange) => import("./tables.js").Row} */
function orderRow(order, exchange) {
  const { cells, tick, step } = rowStart(order, exchange);
  const { orderId, price, stopPrice = "", quantity, remainingQuantity, hasClosed } = order;
  const label = hasClosed ? "Closed" : `Cancel your order to ${describeTerms(order)}`;
  const button = { "data-cancel": orderId, "aria-label": label, "aria-disabled": `${!!hasClosed}` };
  cells.push(
    isWaiting(order) ? `stop at ${figure(stopPrice, tick)}` : words(order.type, "ORDER_TYPE_"),
    price ? figure(price, tick) : NOTHING,
    figure(quantity, step),
    figure(subtract(quantity, remainingQuantity), step),
    html("span", { class: "dim", title: orderId }, moment(order.createTime)),
    html("button", button, hasClosed ? "Closed" : "Cancel"),
  );
  return { key: orderId, cells, dim: hasClosed };
}

/**
 * Returns the open orders in the places that they have in `shown`. One that has closed keeps its
 * place, and new ones go to the end.
 * @type {(shown: Listed[], open: Order[]) => Listed[]}
 */
function inPlace(shown, open) {
  const places = new Map(shown.map((order) => [order.orderId, { ...order, hasClosed: true }]));
  for (const order of open) places.set(order.orderId, { ...order, hasClosed: false });
  return [...places.values()];
}

/** @type {(exchange: Exchange, session: Session, changed: () => void) => () => void} */
export function openOrders(exchange, session, changed) {
  const drawTable = table("orders", "open orders", HEADS, (/** @type {Listed} */ order) =>
    orderRow(order, exchange),
  );
  /** @type {{from?: Order[], rows?: Listed[]}} */
  let shown = {};
  let [mostRows, heldUntil] = [ROWS_AT_A_TIME, 0];
  /** These orders took another's place at that time. */
  let moved = { ids: new Set(), time: 0 };

  /** @param {Order[] | undefined} open */
  function arrange(open) {
    const [before, time] = [shown.rows ?? [], performance.now()];
    const isHeld = open?.length && time < heldUntil;
    const rows = (isHeld ? inPlace(before, open) : open)?.slice(0, mostRows);
    const ids = (rows ?? []).slice(0, before.length).map(({ orderId }) => orderId);
    const newcomers = ids.filter((id, at) => id !== before[at]?.orderId);
    if (newcomers.length) moved = { ids: new Set(newcomers), time };
    shown = { from: open, rows };
  }

  for (const name of ["pointermove", "pointerdown"]) {
    part("orders-pane").addEventListener(name, () => (heldUntil = performance.now() + HOLD_MS));
  }
  onClick(part("orders"), "data-cancel", (orderId, { detail: isPointed }) => {
    const [{ account }, order] = [session, shown.rows?.find((one) => one.orderId === orderId)];
    if (!account || !order || order.hasClosed) return;
    if (isPointed && moved.ids.has(orderId) && performance.now() < moved.time + REACTION_MS) {
      const text = "Not cancelled: the list moved just as you pressed. Press Cancel again.";
      return account.reportCancel({ tone: "bad", text });
    }
    void cancelOrder(account, order);
  });
  part("cancel-all").addEventListener("click", () => session.account && cancelAll(session.account));
  part("older-orders").addEventListener("click", () => {
    mostRows += ROWS_AT_A_TIME;
    arrange(shown.from);
    changed();
  });

  return () => {
    const { account } = session;
    if (account?.orders !== shown.from) arrange(account?.orders);
    drawTable(account, shown.rows);
    part("older-orders").hidden = (shown.from?.length ?? 0) <= mostRows;
    show(
      part("cancel-outcome"),
      ...(account?.cancelOutcome ? [paragraph(account.cancelOutcome)] : []),
    );
  };
}
