// This module draws the candles, with their volumes beneath.

import { INTERVALS, SHORTEST } from "./candles.js";
import { CHARACTER_WIDTH, Chart, label, path, roundValues } from "./chart.js";
import { add, least, less, most, share, subtract } from "./decimal.js";
import { html, part, show, svg } from "./dom.js";
import { day, figure, minute, moment, second, utcDay } from "./format.js";

/**
 * @import { Candle } from "./candles.js"
 * @import { Exchange } from "./exchange.js"
 * @import { Feed } from "./feed.js"
 */

// In pixels.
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
const way = ({ open, close, trades }) => (!trades ? "dim" : less(close, open) ? "down" : "up");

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
    show(part("intervals"), ...buttons);
  };
}

/** @type {(chart: Chart, feed: Feed, newest: Candle) => void} */
function draw(chart, { candles: all = [], tick, step, interval }, newest) {
  const { width, height } = chart.box;
  const lastPrice = figure(newest.close, tick);
  const right = Math.floor(Math.max(width / 2, width - 18 - CHARACTER_WIDTH * lastPrice.length));
  const slot = Math.min(SLOT.widest, Math.max(SLOT.narrowest, Math.floor(right / all.length)));
  const candles = all.slice(-Math.max(1, Math.floor(right / slot) - 1));
  const floor = height - TIME_AXIS;
  const volumeHeight = (floor - TOP) / 6;
  const priceHeight = floor - TOP - volumeHeight - 8;

  const low = subtract(candles.map((one) => one.low).reduce(least), tick);
  const high = add(candles.map((one) => one.high).reduce(most), tick);
  const busiest = candles.map((one) => one.volume).reduce(most);
  const x = (/** @type {number} */ at) => right - (candles.length - at) * slot + 0.5;
  const y = (/** @type {string} */ price) =>
    Math.round(TOP + priceHeight * share(subtract(high, price), subtract(high, low))) + 0.5;
  const lastY = y(newest.close);

  const prices = roundValues(low, high, tick, priceHeight / LABELS_APART.down).flatMap((price) => [
    path("grid", `M0 ${y(price)}H${right}`),
    label(right + 8, y(price), Math.abs(y(price) - lastY) < 15 ? "" : figure(price, tick)),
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
      if (way(one) !== kind) return;
      shapes.push(`M${x(at)} ${y(one.high)}V${y(one.low)}`);
      shapes.push(`M${x(at) - half} ${y(one.open)}h${2 * half}V${y(one.close)}h${-2 * half}z`);
      const tall = volumeHeight * share(one.volume, busiest);
      volumes.push(`M${x(at) - half - 0.5} ${floor}v${-tall}h${2 * half + 1}V${floor}z`);
    });
    return [path(`candle ${kind}`, ...shapes), path(`volume ${kind}`, ...volumes)];
  });

  const marker = svg(
    "g",
    { class: way(newest) },
    path("guide", `M0 ${lastY}H${right}`),
    svg("rect", { x: right + 2, y: lastY - 9, width: width - right - 6, height: 18, rx: 3 }),
    label(right + 8, lastY, lastPrice, "marked"),
  );
  const pointedAt = chart.choose(candles.map((_, at) => x(at)));
  const pointed = candles[pointedAt];
  const cursor = path("guide", pointed ? `M${x(pointedAt)} ${TOP}V${floor}` : "");
  const told = pointed ?? newest;
  chart.draw(
    [svg("g", {}, ...prices, ...times), ...bodies, marker, cursor],
    [
      [interval === "1d" ? `${utcDay(told.start)} UTC` : moment(told.start), ""],
      ["O", figure(told.open, tick)],
      ["H", figure(told.high, tick)],
      ["L", figure(told.low, tick)],
      ["C", figure(told.close, tick)],
      ["V", figure(told.volume, step)],
      [told.partial ? "(its earliest trades may be missing)" : "", ""],
    ],
  );
}
