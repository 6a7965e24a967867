// This module cancels orders, and tells the account what came of it.

import { asFailure } from "./api.js";
import { nameOf } from "./assets.js";
import { describeTerms } from "./outcomes.js";
import { confirmed } from "./question.js";

/**
 * @import { Account, Order } from "./account.js"
 * @import { Message } from "./outcomes.js"
 */

const MARKETS_NAMED = 8;

/** @type {(error: unknown) => Message} */
function describeFailure(error) {
  const { refused, message } = asFailure(error);
  return refused
    ? { tone: "bad", text: `Not cancelled: ${message}.` }
    : { tone: "warning", text: `Outcome unknown: ${message}. Cancel again what stays listed.` };
}

/** @type {(account: Account, order: Order) => Promise<void>} */
export async function cancelOrder(account, order) {
  const what = `your order to ${describeTerms(order)}`;
  /** @type {(answer: {order: Order}) => Message} */
  function describe({ order: { status } }) {
    if (status === "ORDER_STATUS_CANCELED") return { tone: "good", text: `Cancelled ${what}.` };
    const ending = status === "ORDER_STATUS_FILLED" ? "filled" : "closed";
    return { tone: "warning", text: `Too late: ${what} had already ${ending}.` };
  }
  account.reportCancel({ tone: "", text: `Cancelling ${what}…` });
  const answer = account.command("CancelOrder", { orderId: order.orderId });
  account.reportCancel(await answer.then(describe, describeFailure));
}

/** @param {Account} account */
export async function cancelAll(account) {
  const groups = [...Map.groupBy(account.orders ?? [], nameOf)];
  const counts = groups.slice(0, MARKETS_NAMED).map(([name, some]) => `${some.length} on ${name}`);
  if (groups.length > MARKETS_NAMED) counts.push("and more on others");
  const warning = [
    `This cancels every open order and stop of the account, on all markets: ${counts.join(", ")}.`,
    "That includes orders that your other tabs and programs have placed, or place before you agree.",
  ];
  if (!(await confirmed("Cancel all orders?", warning, "Cancel all orders"))) return;
  /** @type {(answer: {canceled?: number}) => Message} */
  const describe = ({ canceled = 0 }) => ({
    tone: "good",
    text: `Cancelled ${canceled} ${canceled === 1 ? "order" : "orders"}.`,
  });
  account.reportCancel({ tone: "", text: "Cancelling all orders…" });
  account.reportCancel(await account.command("CancelAll", {}).then(describe, describeFailure));
}
