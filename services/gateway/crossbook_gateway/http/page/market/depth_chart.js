// This module draws how much is bid and offered up to each price.

import { add, divide, less, max, multiply, placesOf, ratio, subtract } from "../lib/decimal.js";
import { svg } from "../lib/dom.js";
import { formatAmount } from "../lib/format.js";
import { CHARACTER_WIDTH, Chart, label, path, roundValues } from "./chart.js";

/**
 * @import { Exchange } from "./exchange.js"
 * @import { Feed, Level } from "./feed.js"
 */

// These sizes are in pixels.
const TOP = 12;
const PRICE_AXIS = 22;
// A level is left out if it is this many times further from the median price than half of them are.
const OUTLIER = "8";
// A side's best price is near if it is within this fraction of the median price.
const NEAR = "0.1";

/** @type {(exchange: Exchange, changed: () => void) => () => void} */
export function depthChart(exchange, changed) {
  const chart = new Chart("depth", changed);
  return () => {
    const { feed } = exchange;
    if (feed?.bids.length || feed?.asks.length) draw(chart, feed);
    else chart.drawEmpty(feed ? "No orders yet" : exchange.placeholder);
  };
}

/**
 * Returns the levels by rising price, without those so far out that they would flatten the chart.
 * @param {Feed} feed
 */
function withoutOutliers({ bids, asks }) {
  const levels = [...bids.toReversed(), ...asks];
  const median = (/** @type {string[]} */ sorted) => sorted[sorted.length >> 1] ?? "0";
  const centre = median(levels.map(({ price }) => price));
  const distance = (/** @type {Level} */ { price }) => subtract(price, centre).replace("-", "");
  const usual = median(levels.map(distance).sort((a, b) => (less(a, b) ? -1 : 1)));
  // A thin side can lie well outside a dense one. It stays in view unless its best price is far off.
  const bests = [...bids.slice(0, 1), ...asks.slice(0, 1)].map(distance);
  const near = bests.filter((gap) => less(gap, multiply(centre, NEAR))).map((gap) => add(gap, gap));
  const reach = near.reduce(max, multiply(usual, OUTLIER));
  return levels.filter((level) => !less(reach, distance(level)));
}

/** @type {(chart: Chart, feed: Feed) => void} */
function draw(chart, feed) {
  const { tick, step } = feed;
  const shown = withoutOutliers(feed);
  const isShown = (/** @type {Level} */ level) => shown.includes(level);
  const [bids, asks] = [feed.bids.filter(isShown), feed.asks.filter(isShown)];
  const [lowest, highest] = [shown[0]?.price ?? "0", shown.at(-1)?.price ?? "0"];
  const { width, height } = chart.box;
  const margin = max(tick, divide(subtract(highest, lowest), "40", placesOf(tick)));
  const [low, high] = [subtract(lowest, margin), add(highest, margin)];
  const deepest = max(bids.at(-1)?.total ?? "0", asks.at(-1)?.total ?? "0");
  const floor = height - PRICE_AXIS;
  const totals = roundValues("0", deepest, step, (floor - TOP) / 30).slice(1);
  const longest = Math.max(0, ...totals.map((total) => formatAmount(total).length));
  const right = Math.max(width / 2, width - 18 - CHARACTER_WIDTH * longest);
  const x = (/** @type {string} */ price) =>
    right * ratio(subtract(price, low), subtract(high, low));
  const y = (/** @type {string} */ total) =>
    Math.round(floor - (floor - TOP) * ratio(total, deepest)) + 0.5;

  /** @type {(kind: string, levels: Level[], edge: number) => Element[]} */
  function side(kind, levels, edge) {
    const stairs = levels.map(
      ({ price, total }, at) => `${at ? `H${x(price)}` : `M${x(price)} ${floor}`}V${y(total)}`,
    );
    const [line, area] = levels.length
      ? [
          [...stairs, `H${edge}`],
          [...stairs, `H${edge}V${floor}z`],
        ]
      : [[], []];
    return [path(`area ${kind}`, ...area), path(`line ${kind}`, ...line)];
  }

  const room = CHARACTER_WIDTH * formatAmount(highest, tick).length;
  const axes = [
    ...totals.flatMap((total) => [
      path("grid", `M0 ${y(total)}H${right}`),
      label(right + 8, y(total), formatAmount(total)),
    ]),
    ...roundValues(low, high, tick, right / (room + 24))
      .filter((price) => x(price) > room / 2 && !price.startsWith("-"))
      .map((price) => label(x(price), floor + 12, formatAmount(price, tick), "middle")),
  ];
  const pointed = shown[chart.choose(shown.map(({ price }) => x(price)))];
  const omitted = feed.bids.length + feed.asks.length - shown.length;
  const cursor = path("guide", pointed ? `M${x(pointed.price)} ${TOP}V${floor}` : "");
  chart.draw(
    [svg("g", {}, ...axes), ...side("up", bids, 0), ...side("down", asks, right), cursor],
    pointed
      ? [
          ["Price", formatAmount(pointed.price, tick)],
          ["Total", formatAmount(pointed.total, step)],
        ]
      : [[omitted ? `${omitted} far ${omitted > 1 ? "levels" : "level"} not shown` : "", ""]],
  );
}
