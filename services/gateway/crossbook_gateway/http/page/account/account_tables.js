// This module draws the account's balances and fills, and the tabs above its orders and fills.

import { symbolOf, withSymbol } from "../lib/assets.js";
import { html, htmlById, onClick, show } from "../lib/dom.js";
import { dateTime, formatAmount } from "../lib/format.js";
import { rowStart, table } from "./tables.js";

/**
 * @import { Balance, Fill } from "./account.js"
 * @import { Exchange } from "../market/exchange.js"
 * @import { Session } from "./session.js"
 * @import { Row } from "./tables.js"
 */

const BALANCE_HEADS = ["Asset", "Available", "In orders"];
const FILL_HEADS = ["Market", "Side", "Role", "Price", "Quantity", "Total", "Fee", "Time"];

/** @type {(balance: Balance) => Row} */
function balanceRow({ denom, available, locked, total }) {
  const asset = html("b", { title: `Total ${formatAmount(total)}` }, symbolOf(denom));
  return { key: denom, cells: [asset, formatAmount(available), formatAmount(locked)] };
}

/** @type {(fill: Fill, exchange: Exchange) => Row} */
function fillRow(fill, exchange) {
  const { cells, tick, step } = rowStart(fill, exchange);
  cells.push(
    fill.maker ? "maker" : "taker",
    formatAmount(fill.price.value, tick),
    formatAmount(fill.quantity, step),
    formatAmount(fill.quoteQuantity),
    withSymbol(fill.fee, fill.side === "SIDE_BUY" ? fill.baseDenom : fill.quoteDenom),
    html("span", { class: "dim", title: fill.orderId }, dateTime(fill.time)),
  );
  return { key: `${fill.orderId} ${fill.tradeId}`, cells };
}

/** @type {(exchange: Exchange, session: Session, changed: () => void) => () => void} */
export function accountTables(exchange, session, changed) {
  const drawBalances = table("balances", "balances", BALANCE_HEADS, balanceRow);
  const drawFills = table("fills", "fills", FILL_HEADS, (/** @type {Fill} */ fill) =>
    fillRow(fill, exchange),
  );
  let tab = "orders";
  onClick(htmlById("activity-tabs"), "data-tab", (chosen) => {
    tab = chosen;
    changed();
  });

  return () => {
    const { account } = session;
    const count = account?.orders?.length;
    const titles = {
      orders: count ? `Open orders (${formatAmount(`${count}`)})` : "Open orders",
      fills: "Fills",
    };
    const tabs = Object.entries(titles).map(([id, title]) => {
      htmlById(`${id}-pane`).hidden = id !== tab;
      return html("button", { "data-tab": id, "aria-pressed": `${id === tab}` }, title);
    });
    show(htmlById("activity-tabs"), ...tabs);
    htmlById("cancel-all").hidden = tab !== "orders" || !count;
    drawBalances(account, account?.balances);
    drawFills(account, account?.fills);
  };
}
