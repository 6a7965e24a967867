// This module holds what the two charts share. Amounts stay exact up to `ratio`, and every number
// here is in pixels.

import { add, downTo, fromAtoms, less, multiply, placesOf } from "../lib/decimal.js";
import { byId, html, htmlById, show, svg } from "../lib/dom.js";

export const CHARACTER_WIDTH = 7.5;

/**
 * A chart is an SVG element that is drawn at its own size, with a line of text above it. A mouse,
 * a tap or the arrow keys choose which of its points that line describes.
 */
export class Chart {
  /** @type {number | undefined} where the trader points, from the left */
  #pointer;
  /** @type {number[]} where the points are, from left to right */
  #points = [];
  #element;
  #readout;

  /**
   * @param {string} id
   * @param {() => void} changed
   */
  constructor(id, changed) {
    const element = (this.#element = byId(id, SVGSVGElement));
    this.#readout = htmlById(`${id}-readout`);
    /** @param {number} [x] */
    const pointAt = (x) => {
      this.#pointer = x;
      changed();
    };
    new ResizeObserver(changed).observe(element.parentElement ?? element);
    element.onpointerdown = element.onpointermove = ({ clientX }) =>
      pointAt(clientX - this.box.left);
    // A finger leaves as soon as it lifts, and the readout must stay after that.
    element.onpointerleave = ({ pointerType }) => {
      if (pointerType === "mouse") pointAt();
    };
    element.onblur = () => {
      this.#readout.removeAttribute("aria-live");
      pointAt();
    };
    element.onkeydown = (event) => {
      const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
      if (!step || event.altKey) return;
      event.preventDefault();
      this.#readout.setAttribute("aria-live", "polite");
      const at = this.choose(this.#points);
      pointAt(
        at < 0 ? this.#points.at(Math.min(0, step)) : (this.#points[at + step] ?? this.#pointer),
      );
    };
  }

  /**
   * Returns the index of the point that is nearest to where the trader points, or else -1.
   * @param {number[]} points
   */
  choose(points) {
    this.#points = points;
    const distances = points.map((x) => Math.abs(x - (this.#pointer ?? NaN)));
    return distances.indexOf(Math.min(...distances));
  }

  get box() {
    return this.#element.getBoundingClientRect();
  }

  /**
   * @param {Element[]} shapes
   * @param {[name: string, value: string][]} facts
   */
  draw(shapes, facts = []) {
    show(this.#element, ...shapes);
    const fact = (/** @type {string[]} */ [name, value = ""]) =>
      html("span", {}, `${name} `, html("b", {}, value));
    show(this.#readout, ...facts.map(fact));
  }

  /** @param {string} why */
  drawEmpty(why) {
    this.draw([svg("text", { x: "50%", y: "50%", class: "middle" }, why)]);
  }
}

/** @type {(x: number, y: number, text: string, kind?: string) => Element} */
export const label = (x, y, text, kind = "") => svg("text", { x, y, class: kind }, text);

/** @type {(kind: string, ...steps: string[]) => Element} */
export const path = (kind, ...steps) => svg("path", { class: kind, d: steps.join("") });

/**
 * Returns up to about `count` round values from `low` to `high`, with no more places than `unit`.
 * @type {(low: string, high: string, unit: string, count: number) => string[]}
 */
export function roundValues(low, high, unit, count) {
  const gaps = String(Math.max(2, Math.floor(count)));
  for (let power = 1n; ; power *= 10n) {
    for (const factor of [1n, 2n, 5n]) {
      const gap = fromAtoms(factor * power, placesOf(unit));
      if (less(add(low, multiply(gap, gaps)), high)) continue;
      const values = [];
      for (let value = downTo(low, gap); !less(high, value); value = add(value, gap)) {
        if (!less(value, low)) values.push(value);
      }
      return values;
    }
  }
}
