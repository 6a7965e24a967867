// This module lists the account's open orders, and cancels them. The list changes by itself, so it
// holds still while a pointer moves over it, and a row that has only just moved takes no click.

import { isWaiting } from "./account.js";
import { asFailure } from "./api.js";
import { nameOf } from "./assets.js";
import { subtract } from "./decimal.js";
import { html, onClick, part, show } from "./dom.js";
import { NOTHING, figure, moment, words } from "./format.js";
import { describeTerms, paragraph } from "./outcomes.js";
import { confirmed } from "./question.js";
import { rowStart, table } from "./tables.js";

/**
 * @import { Account, Order } from "./account.js"
 * @import { Exchange } from "./exchange.js"
 * @import { Message } from "./outcomes.js"
 * @import { Session } from "./session.js"
 * @typedef {Order & {hasClosed?: boolean}} Listed
 */

const HEADS = ["Market", "Side", "Type", "Price", "Quantity", "Filled", "Placed", ""];
const ROWS_AT_A_TIME = 500;
const MARKETS_NAMED = 8;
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

/** @param {Order[]} orders */
function cancelAllWarning(orders) {
  const markets = [...Map.groupBy(orders, nameOf)].map(
    ([name, some]) => `${some.length} on ${name}`,
  );
  const others = markets.splice(MARKETS_NAMED).length;
  return [
    `This cancels every open order and stop of the account, on all markets: ${markets.join(", ")}${others ? `, and those on ${others} more` : ""}.`,
    "That includes orders that your other tabs and programs have placed, or place before you agree.",
  ];
}

/** @type {(account: Account, method: string, request: object, describe: (answer: any) => Message) => Promise<void>} */
async function cancel(account, method, request, describe) {
  account.cancelOutcome = { tone: "", text: "Cancelling…" };
  account.cancelOutcome = await account.command(method, request).then(describe, (error) => {
    const { refused, message } = asFailure(error);
    return refused
      ? { tone: "bad", text: `Not cancelled: ${message}.` }
      : { tone: "warning", text: `Outcome unknown: ${message}. Cancel again what stays listed.` };
  });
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
      account.cancelOutcome = { tone: "bad", text };
      return changed();
    }
    const what = `your order to ${describeTerms(order)}`;
    void cancel(account, "CancelOrder", { orderId }, ({ order: { status } }) =>
      status === "ORDER_STATUS_CANCELED"
        ? { tone: "good", text: `Cancelled ${what}.` }
        : {
            tone: "warning",
            text: `Too late: ${what} had already ${status.endsWith("_FILLED") ? "filled" : "closed"}.`,
          },
    ).then(changed);
    changed();
  });
  part("cancel-all").addEventListener("click", async () => {
    const { account } = session;
    if (!account?.orders?.length) return;
    if (
      !(await confirmed(
        "Cancel all orders?",
        cancelAllWarning(account.orders),
        "Cancel all orders",
      ))
    )
      return;
    void cancel(account, "CancelAll", {}, ({ canceled = 0 }) => ({
      tone: "good",
      text: `Cancelled ${canceled} ${canceled === 1 ? "order" : "orders"}.`,
    })).then(changed);
    changed();
  });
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
