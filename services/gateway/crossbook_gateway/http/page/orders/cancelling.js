// This module cancels orders, and records the outcome of each cancel.

import { describeTerms, describeTrades } from "../account/outcomes.js";
import { asFailure } from "../lib/api.js";
import { nameOf } from "../lib/assets.js";
import { confirmed } from "../lib/confirm_dialog.js";

/**
 * @import { Account, Order } from "../account/account.js"
 * @import { Message } from "../account/outcomes.js"
 */

/** "Cancel all" is recorded under this key, which is no order's id. */
export const ALL = "*";
const MARKETS_NAMED = 8;

/**
 * @param {Account} account
 * @param {string} id an order's, or ALL
 * @param {string} what such as "all orders"
 * @param {(answer: any) => Message} describe
 */
async function cancel(account, id, what, describe) {
  account.noteCancel(id, { stage: "pending", tone: "", text: `Cancelling ${what}…` });
  try {
    const answer = await (id === ALL
      ? account.command("CancelAll", {})
      : account.command("CancelOrder", { orderId: id }));
    account.noteCancel(id, { stage: "done", ...describe(answer) });
  } catch (error) {
    const { refused, message } = asFailure(error);
    const text = refused
      ? `Did not cancel ${what}: ${message}.`
      : `Outcome unknown: ${message}. Cancel ${what} again if still listed.`;
    account.noteCancel(id, { stage: "failed", tone: refused ? "bad" : "warning", text });
  }
}

/** @type {(account: Account, order: Order) => Promise<void>} */
export function cancelOrder(account, order) {
  const what = `your order to ${describeTerms(order)}`;
  return cancel(account, order.orderId, what, ({ order: ended }) => {
    const traded = describeTrades(ended);
    if (ended.status !== "ORDER_STATUS_CANCELED") {
      return { tone: "warning", text: `Too late: ${what} had already closed. ${traded}` };
    }
    if (!traded) return { tone: "good", text: `Cancelled ${what}.` };
    return { tone: "warning", text: `Cancelled the rest of ${what}. ${traded}` };
  });
}

/** @param {Order[]} orders */
function cancelAllWarning(orders) {
  const groups = [...Map.groupBy(orders, nameOf)];
  const counts = groups.slice(0, MARKETS_NAMED).map(([name, some]) => `${some.length} on ${name}`);
  if (groups.length > MARKETS_NAMED) counts.push("and more on others");
  return [
    `This cancels every open order and stop of the account, on all markets: ${counts.join(", ") || "none just now"}.`,
    "That includes whatever your other tabs and programs have placed by the time it arrives.",
  ];
}

/** @param {Account} account */
export async function cancelAll(account) {
  const explain = () => cancelAllWarning(account.orders ?? []);
  if (!(await confirmed("Cancel all orders?", explain, "Cancel all orders"))) return;
  await cancel(account, ALL, "all orders", ({ canceled = 0 }) => ({
    tone: "good",
    text: `Cancelled ${canceled} ${canceled === 1 ? "order" : "orders"}.`,
  }));
}
