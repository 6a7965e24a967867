// This module reads the exchange's candles, and makes shorter ones from the latest trades.

import { add, max, min } from "../lib/decimal.js";

/**
 * @import { Trade } from "./feed.js"
 * @typedef {object} Candle
 * @property {number} start in milliseconds
 * @property {string} open
 * @property {string} high
 * @property {string} low
 * @property {string} close
 * @property {string} volume
 * @property {number} trades
 * @property {boolean} [partial] whether it may lack its earliest trades
 */

export const SHORTEST = "5s";
/** Each interval has this length in milliseconds. */
export const INTERVALS = {
  [SHORTEST]: 5e3,
  "1m": 6e4,
  "5m": 3e5,
  "15m": 9e5,
  "1h": 36e5,
  "4h": 144e5,
  "1d": 864e5,
};
export const CANDLES_KEPT = 240;

/** @type {(row: any[]) => Candle} */
export const fromRow = ([start, open, high, low, close, volume, , , trades]) => ({
  start,
  open,
  high,
  low,
  close,
  volume,
  trades,
});

/** @type {(event: any) => Candle} */
export const fromEvent = ({ k }) => ({
  start: k.t,
  open: k.o,
  high: k.h,
  low: k.l,
  close: k.c,
  volume: k.v,
  trades: k.n,
});

/**
 * Returns the candles oldest first. Of two versions of one, it keeps that with more trades.
 * @param {Candle[]} candles
 */
export function merged(candles) {
  const versions = candles.toSorted((a, b) => a.start - b.start || a.trades - b.trades);
  return [...new Map(versions.map((one) => [one.start, one])).values()].slice(-CANDLES_KEPT);
}

/** @type {(start: number, price: string) => Candle} */
const flat = (start, price) => ({
  start,
  open: price,
  high: price,
  low: price,
  close: price,
  volume: "0",
  trades: 0,
});

/**
 * Adds the next trade to the shortest candles, with flat ones for the time that has passed.
 * @type {(candles: Candle[], trade: Trade) => void}
 */
export function addTrade(candles, { id, time, price, quantity }) {
  const length = INTERVALS[SHORTEST];
  const start = time - (time % length);
  // After a clock has been set back, the candles that lie in its future are dropped.
  if (start < (candles.at(-1)?.start ?? 0) - length) {
    candles.length = candles.findLastIndex((one) => one.start <= start) + 1;
  }
  let candle = candles.at(-1);
  // Unless this is the market's first trade, its candle may have had others that were not read.
  if (!candle) candles.push((candle = { ...flat(start, price), partial: id > 1 }));
  const from = Math.max(candle.start + length, start - (CANDLES_KEPT - 1) * length);
  for (let at = from; at <= start; at += length) candles.push((candle = flat(at, candle.close)));
  candles.splice(0, candles.length - CANDLES_KEPT);
  if (!candle.trades++) candle.open = candle.high = candle.low = price;
  candle.high = max(candle.high, price);
  candle.low = min(candle.low, price);
  candle.close = price;
  candle.volume = add(candle.volume, quantity);
}
