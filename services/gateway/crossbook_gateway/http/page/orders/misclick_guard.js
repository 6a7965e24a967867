// This module guards against clicks on the wrong row of a list that updates by itself. It decides
// when the list must hold still, and whether a clicked row may have moved unnoticed.

const HOLD_MS = 5_000;
// A finger covers its target and cannot hover, so it needs longer to notice that a row has moved.
const REACTION_MS = { mouse: 400, touch: 1_000 };
const NOTICEABLE_PIXELS = 4;

export class MisclickGuard {
  #heldUntil = 0;
  /** The trader last pointed at the list at this time and place. */
  #last = { time: 0, point: "", isTouch: false };
  /** @type {{id: string, movedAt: number}[]} each row, and when it took another's place */
  #rows = [];
  /** The whole list last moved at this time, and its top is now here. */
  #list = { movedAt: -Infinity, top: 0 };
  #pane;

  /** @param {HTMLElement} pane the element that scrolls the list */
  constructor(pane) {
    this.#pane = pane;
    pane.onpointermove = pane.onpointerdown = ({ x, y, pointerType }) => {
      const point = `${x} ${y}`;
      const isTouch = pointerType !== "mouse";
      if (isTouch || point !== this.#last.point)
        this.#last = { time: performance.now(), point, isTouch };
      this.hold();
    };
    pane.onpointerleave = ({ pointerType }) => {
      if (pointerType === "mouse") this.#heldUntil = 0;
    };
    pane.addEventListener("keydown", () => this.hold());
    pane.addEventListener("scroll", () => this.renew());
    // The trader's own scrolling does not count as a move of the list.
    addEventListener("scroll", () => (this.#list.top = pane.getBoundingClientRect().top));
  }

  get isHeld() {
    return performance.now() < this.#heldUntil;
  }

  hold() {
    this.#heldUntil = performance.now() + HOLD_MS;
  }

  /** Records that the trader has seen the list as it is. */
  renew() {
    this.#last.time = performance.now();
  }

  /** @param {string[]} ids the ids of the rows, from the top */
  noteRows(ids) {
    const before = this.#rows;
    this.#rows = ids.map((id, at) => {
      const was = before[at];
      if (was?.id === id) return was;
      return { id, movedAt: was ? performance.now() : -Infinity };
    });
  }

  /** Records whether the whole list has moved, as when a banner appears above it. */
  notePosition() {
    const { top } = this.#pane.getBoundingClientRect();
    const hasMoved = this.#rows.length && Math.abs(top - this.#list.top) > NOTICEABLE_PIXELS;
    this.#list = { top, movedAt: hasMoved ? performance.now() : this.#list.movedAt };
  }

  /**
   * Returns whether the row has only just moved, or has moved under a pointer at rest.
   * @param {string} id
   */
  mayHaveMissed(id) {
    const movedAt = Math.max(
      this.#list.movedAt,
      this.#rows.find((row) => row.id === id)?.movedAt ?? -Infinity,
    );
    const reaction = this.#last.isTouch ? REACTION_MS.touch : REACTION_MS.mouse;
    return this.#last.time < movedAt || performance.now() < movedAt + reaction;
  }
}
