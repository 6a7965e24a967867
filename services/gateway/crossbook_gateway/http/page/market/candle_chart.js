// This module draws the candles, with their volumes beneath.

import { add, less, max, min, ratio, subtract } from "../lib/decimal.js";
import { html, htmlById, show, svg } from "../lib/dom.js";
import { dateTime, day, formatAmount, minute, second, utcDay } from "../lib/format.js";
import { INTERVALS, SHORTEST } from "./candles.js";
import { CHARACTER_WIDTH, Chart, label, path, roundValues } from "./chart.js";

/**
 * @import { Candle } from "./candles.js"
 * @import { Exchange } from "./exchange.js"
 * @import { Feed } from "./feed.js"
 */

// These sizes are in pixels.
const TOP = 34;
const TIME_AXIS = 22;
const SLOT = { narrowest: 8, widest: 18 };
const LABELS_APART = { across: 110, down: 32 };

/**
 * Daily candles are the days of UTC, so a local date would be a day early west of Greenwich.
 * @type {(interval: string, time: number, withDay: boolean) => string}
 */
function timeLabel(interval, time, withDay) {
  if (interval === "1d") return utcDay(time);
  return `${withDay ? `${day(time)} ` : ""}${(interval === SHORTEST ? second : minute)(time)}`;
}

/** @param {Candle} candle */
const direction = ({ open, close, trades }) =>
  !trades ? "dim" : less(close, open) ? "down" : "up";

/** @type {(exchange: Exchange, changed: () => void) => () => void} */
export function candleChart(exchange, changed) {
  const chart = new Chart("candles", changed);
  return () => {
    const { feed } = exchange;
    const newest = feed?.candles?.at(-1);
    if (feed && newest) draw(chart, feed, newest);
    else if (feed) chart.drawEmpty(feed.candles ? "No trades yet" : "Loading…");
    else chart.drawEmpty(exchange.placeholder);
    const chosen = exchange.interval || feed?.interval;
    const buttons = Object.keys(INTERVALS).map((one) =>
      html("button", { "data-interval": one, "aria-pressed": `${one === chosen}` }, one),
    );
    show(htmlById("intervals"), ...buttons);
  };
}

/** @type {(chart: Chart, feed: Feed, newest: Candle) => void} */
function draw(chart, { candles: all = [], tick, step, interval }, newest) {
  const { width, height } = chart.box;
  const lastPrice = formatAmount(newest.close, tick);
  const right = Math.floor(Math.max(width / 2, width - 18 - CHARACTER_WIDTH * lastPrice.length));
  const slot = Math.min(SLOT.widest, Math.max(SLOT.narrowest, Math.floor(right / all.length)));
  const candles = all.slice(-Math.max(1, Math.floor(right / slot) - 1));
  const floor = height - TIME_AXIS;
  const volumeHeight = (floor - TOP) / 6;
  const priceHeight = floor - TOP - volumeHeight - 8;

  const low = subtract(candles.map((one) => one.low).reduce(min), tick);
  const high = add(candles.map((one) => one.high).reduce(max), tick);
  const busiest = candles.map((one) => one.volume).reduce(max);
  const x = (/** @type {number} */ at) => right - (candles.length - at) * slot + 0.5;
  const y = (/** @type {string} */ price) =>
    Math.round(TOP + priceHeight * ratio(subtract(high, price), subtract(high, low))) + 0.5;
  const lastY = y(newest.close);

  const prices = roundValues(low, high, tick, priceHeight / LABELS_APART.down).flatMap((price) => [
    path("grid", `M0 ${y(price)}H${right}`),
    label(right + 8, y(price), Math.abs(y(price) - lastY) < 15 ? "" : formatAmount(price, tick)),
  ]);
  const every = 6 * Math.ceil(LABELS_APART.across / slot / 6);
  const length = newest.start - (all.at(-2)?.start ?? 0);
  const onRoundTimes = candles.filter(
    ({ start }, at) => !(Math.round(start / length) % every) && x(at) >= 45,
  );
  const times = (onRoundTimes.length ? onRoundTimes : [newest]).flatMap((one, at, labelled) => {
    const { start: before } = labelled[at - 1] ?? newest;
    const text = timeLabel(interval, one.start, day(one.start) !== day(before));
    const across = x(candles.indexOf(one));
    return [path("grid", `M${across} ${TOP}V${floor}`), label(across, floor + 12, text, "middle")];
  });

  const half = Math.floor(slot * 0.3);
  const bodies = ["up", "down", "dim"].flatMap((kind) => {
    const [shapes, volumes] = [[""], [""]];
    candles.forEach((one, at) => {
      if (direction(one) !== kind) return;
      shapes.push(`M${x(at)} ${y(one.high)}V${y(one.low)}`);
      shapes.push(`M${x(at) - half} ${y(one.open)}h${2 * half}V${y(one.close)}h${-2 * half}z`);
      const tall = volumeHeight * ratio(one.volume, busiest);
      volumes.push(`M${x(at) - half - 0.5} ${floor}v${-tall}h${2 * half + 1}V${floor}z`);
    });
    return [path(`candle ${kind}`, ...shapes), path(`volume ${kind}`, ...volumes)];
  });

  const marker = svg(
    "g",
    { class: direction(newest) },
    path("guide", `M0 ${lastY}H${right}`),
    svg("rect", { x: right + 2, y: lastY - 9, width: width - right - 6, height: 18, rx: 3 }),
    label(right + 8, lastY, lastPrice, "marked"),
  );
  const pointedAt = chart.choose(candles.map((_, at) => x(at)));
  const pointed = candles[pointedAt];
  const cursor = path("guide", pointed ? `M${x(pointedAt)} ${TOP}V${floor}` : "");
  const described = pointed ?? newest;
  chart.draw(
    [svg("g", {}, ...prices, ...times), ...bodies, marker, cursor],
    [
      [interval === "1d" ? `${utcDay(described.start)} UTC` : dateTime(described.start), ""],
      ["O", formatAmount(described.open, tick)],
      ["H", formatAmount(described.high, tick)],
      ["L", formatAmount(described.low, tick)],
      ["C", formatAmount(described.close, tick)],
      ["V", formatAmount(described.volume, step)],
      [described.partial ? "(its earliest trades may be missing)" : "", ""],
    ],
  );
}
