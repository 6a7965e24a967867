// This module wires the page together. Whatever changes, all views are drawn in the next frame.
//
// A folder imports only from those before it: lib/, market/, account/, orders/.

import { accountTables } from "./account/account_tables.js";
import { keyForm } from "./account/key_form.js";
import { Session } from "./account/session.js";
import { drawDialog } from "./lib/confirm_dialog.js";
import { htmlById, onClick } from "./lib/dom.js";
import { ignoreRepeats, keepingFocus } from "./lib/input_guards.js";
import { candleChart } from "./market/candle_chart.js";
import { depthChart } from "./market/depth_chart.js";
import { Exchange } from "./market/exchange.js";
import { ladder } from "./market/ladder.js";
import { drawMarkets, drawSummary } from "./market/tickers.js";
import { drawTrades } from "./market/trades.js";
import { openOrders } from "./orders/open_orders.js";
import { orderForm } from "./orders/order_form.js";
import { drawStatus } from "./status.js";

let frame = 0;

function changed() {
  frame ||= requestAnimationFrame(() => {
    frame = 0;
    keepingFocus(() => views.forEach((draw) => draw()));
  });
}

const exchange = new Exchange(changed);
const session = new Session(changed);
const views = [
  // The charts come first, since measuring their boxes is cheap before anything else has changed.
  candleChart(exchange, changed),
  depthChart(exchange, changed),
  () => drawStatus(exchange, session.account),
  () => drawMarkets(exchange),
  () => drawSummary(exchange),
  ladder(exchange, () => session.account?.orders ?? []),
  () => drawTrades(exchange),
  keyForm(session),
  orderForm(exchange, session, changed),
  accountTables(exchange, session, changed),
  drawDialog,
  // This comes last, since it measures how far the others have moved the list.
  openOrders(exchange, session, changed),
];

const followAddress = () => exchange.go(location.hash);
addEventListener("hashchange", followAddress);
followAddress();
onClick(htmlById("intervals"), "data-interval", (interval) =>
  location.replace(exchange.addressOf(exchange.market?.symbol ?? "", interval)),
);

// A page that Back brings out of the browser's cache may hold a key that has since been forgotten.
addEventListener("pageshow", ({ persisted }) => {
  if (!persisted) return;
  document.body.hidden = true;
  location.reload();
});

ignoreRepeats();
void exchange.run();
changed();
