// This module wires the page together. Whatever changes, all views are drawn in the next frame.

import { accountTables } from "./account_tables.js";
import { candleChart } from "./candle_chart.js";
import { depthChart } from "./depth_chart.js";
import { onClick, part } from "./dom.js";
import { Exchange } from "./exchange.js";
import { ignoreRepeats, keepingFocus } from "./input_guards.js";
import { keyForm } from "./key_form.js";
import { ladder } from "./ladder.js";
import { openOrders } from "./open_orders.js";
import { orderForm } from "./order_form.js";
import { drawQuestion } from "./question.js";
import { Session } from "./session.js";
import { drawStatus } from "./status.js";
import { drawMarkets, drawSummary } from "./tickers.js";
import { drawTrades } from "./trades.js";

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
  ladder(exchange, session),
  () => drawTrades(exchange),
  keyForm(session),
  orderForm(exchange, session, changed),
  accountTables(exchange, session, changed),
  drawQuestion,
  // This comes last, since it measures how far the others have moved the list.
  openOrders(exchange, session, changed),
];

const followAddress = () => exchange.go(location.hash);
addEventListener("hashchange", followAddress);
followAddress();
onClick(part("intervals"), "data-interval", (interval) =>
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
