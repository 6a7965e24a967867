// This module lists the account's open orders. The list changes by itself, so it holds still while
// it is being pointed at, and a row refuses a click if it has only just moved, or has moved under a
// pointer at rest.

import { isWaiting } from "./account.js";
import { cancelAll, cancelOrder } from "./cancelling.js";
import { subtract } from "./decimal.js";
import { html, onClick, part, show } from "./dom.js";
import { NOTHING, figure, moment, words } from "./format.js";
import { describeTerms, paragraph } from "./outcomes.js";
import { rowStart, table } from "./tables.js";

/**
 * @import { Account, Order } from "./account.js"
 * @import { Exchange } from "./exchange.js"
 * @import { Session } from "./session.js"
 * @typedef {{order: Order, action: "Cancel" | "Sent…" | "Closed"}} Listed
 */

const HEADS = ["Market", "Side", "Type", "Price", "Quantity", "Filled", "Placed", ""];
const ACTIONS = /** @type {const} */ ({ pending: "Sent…", done: "Closed", failed: "Cancel" });
const ROWS_AT_A_TIME = 500;
const HOLD_MS = 5_000;
const REACTION_MS = 400;
const NOTICEABLE_PIXELS = 4;
const pane = part("orders-pane");

/** @type {(listed: Listed, exchange: Exchange) => import("./tables.js").Row} */
function orderRow({ order, action }, exchange) {
  const { cells, tick, step } = rowStart(order, exchange);
  const { orderId, price, stopPrice = "", quantity, remainingQuantity } = order;
  const button = {
    "data-cancel": orderId,
    "aria-label": `${action}: ${describeTerms(order)}`,
    "aria-disabled": `${action === "Closed"}`,
  };
  cells.push(
    isWaiting(order) ? `stop at ${figure(stopPrice, tick)}` : words(order.type, "ORDER_TYPE_"),
    price ? figure(price, tick) : NOTHING,
    figure(quantity, step),
    figure(subtract(quantity, remainingQuantity), step),
    html("span", { class: "dim", title: orderId }, moment(order.createTime)),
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
  /** @type {Listed[] | undefined} */
  let rows;
  /** @type {unknown[]} what the rows were made from */
  let sources = [];
  let [mostRows, heldUntil, top] = [ROWS_AT_A_TIME, 0, 0];
  /** The rows from this index on moved at that time. */
  let moved = { from: 0, time: -Infinity };
  /** The trader last took aim at this time, and the pointer was then at this point. */
  let aimed = { time: 0, point: "" };

  const hold = () => (heldUntil = performance.now() + HOLD_MS);
  const measure = () => (top = pane.getBoundingClientRect().top);
  /** @param {MouseEvent} event */
  function aim({ type, x, y }) {
    const point = `${x} ${y}`;
    if (point !== aimed.point || type === "wheel") aimed = { time: performance.now(), point };
    hold();
  }
  pane.onpointermove = pane.onpointerdown = aim;
  pane.addEventListener("wheel", aim, { passive: true });
  pane.onpointerleave = ({ pointerType }) => {
    if (pointerType === "mouse") heldUntil = 0;
  };
  // The trader's own scrolling takes nobody by surprise.
  addEventListener("scroll", measure);

  onClick(part("orders"), "data-cancel", async (id, { detail: isPointed }) => {
    const at = rows?.findIndex(({ order }) => order.orderId === id) ?? -1;
    const [{ account }, row] = [session, rows?.[at]];
    if (!account || !row || row.action === "Closed") return;
    const isUnseen = aimed.time < moved.time || performance.now() < moved.time + REACTION_MS;
    if (isPointed && at >= moved.from && isUnseen) {
      aimed.time = performance.now();
      const text =
        "Not cancelled: the list moved under the pointer. Check the row, and press again.";
      return account.noteCancel("", { stage: "failed", tone: "bad", text });
    }
    await cancelOrder(account, row.order);
    if (isPointed && heldUntil) hold();
  });
  part("cancel-all").addEventListener("click", () => session.account && cancelAll(session.account));
  part("older-orders").addEventListener("click", () => {
    mostRows += ROWS_AT_A_TIME;
    changed();
  });

  return () => {
    const [{ account }, before, topBefore, time] = [session, rows ?? [], top, performance.now()];
    const latest = [account?.orders, account?.cancels, mostRows];
    if (latest.some((source, at) => source !== sources[at])) {
      const isHeld = account?.orders?.length && time < heldUntil;
      rows = account?.orders && arranged(account, isHeld ? before : []).slice(0, mostRows);
      const from = before.findIndex(({ order }, at) => order.orderId !== rows?.[at]?.order.orderId);
      if (from >= 0) moved = { from, time };
      sources = latest;
    }
    drawTable(account, rows);
    part("older-orders").hidden = (account?.orders?.length ?? 0) <= mostRows;
    show(part("cancel-outcome"), ...[...(account?.cancels.values() ?? [])].map(paragraph));
    // A banner or a longer message above the list moves all of it.
    const hasShifted = Math.abs(measure() - topBefore) > NOTICEABLE_PIXELS;
    if (hasShifted && before.length) moved = { from: 0, time };
  };
}
