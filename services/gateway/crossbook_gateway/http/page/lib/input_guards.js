// This module keeps the page's own updates from misdirecting a click, a key press or the focus.

export const DOUBLE_CLICK_MS = 1_000;
const SAME_PLACE_PIXELS = 40;

/** @type {(a: {x: number, y: number}, b: {x: number, y: number}) => boolean} */
export const isSamePlace = (a, b) => Math.hypot(a.x - b.x, a.y - b.y) < SAME_PLACE_PIXELS;

/**
 * A click's `detail` counts the presses of a mouse or a finger, so it is 0 from a keyboard.
 * @param {MouseEvent} click
 */
export const isFromPointer = (click) => click.detail > 0;

/** @param {EventTarget | null} target */
const controlAt = (target) =>
  target instanceof Element ? (target.closest("a, button, label") ?? target) : undefined;

/**
 * Ignores a held Enter key, and the second click of a double click if something else has come under
 * the pointer since the first. A dialog guards itself, and the ladder only fills in a field.
 */
export function ignoreRepeats() {
  /** @type {{control?: Element, x: number, y: number, time: number} | undefined} */
  let last;
  /** @param {MouseEvent} click */
  function filterClick(click) {
    if (!isFromPointer(click)) return;
    const { x, y, timeStamp: time } = click;
    const control = controlAt(click.target);
    if (
      last &&
      time - last.time < DOUBLE_CLICK_MS &&
      isSamePlace(click, last) &&
      ![control, controlAt(document.elementFromPoint(last.x, last.y))].includes(last.control) &&
      !control?.matches("[data-price], dialog *")
    ) {
      click.preventDefault();
      click.stopPropagation();
    } else {
      last = { control, x, y, time };
    }
  }
  addEventListener("click", filterClick, { capture: true });
  addEventListener("input", () => (last = undefined));
  addEventListener("keydown", (event) => {
    if (event.key === "Enter" && event.repeat) event.preventDefault();
  });
}

/**
 * Runs `draw`. If that hides or removes the focused element, the focus goes to what was around it.
 * @param {() => void} draw
 */
export function keepingFocus(draw) {
  const focused = [...document.querySelectorAll(":focus, [tabindex]:focus-within")];
  draw();
  const fallback = focused.findLast(
    (element) => element.isConnected && !element.closest("[hidden]"),
  );
  if (fallback instanceof HTMLElement && fallback !== focused.at(-1))
    fallback.focus({ preventScroll: true });
}
