// Zoom and pan by mouse, touch and keyboard. It works on the picture as it first fits its frame.

import { clamp } from "./draw.js";

const MOST_ZOOM = 64;
const TAP = 6; // pixels that a tap may move
const ARROWS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };
const ZOOM_KEYS = { "+": 1.5, "=": 1.5, "-": 1 / 1.5, 0: 0 };

export class Viewport {
  zoom = 1;
  #centre = [0.5, 0.5]; // as shares of the frame
  #pointers = new Map();
  #travel = 0;

  constructor(node, changed, tapped) {
    Object.assign(this, { node, changed });
    node.addEventListener("wheel", (event) => {
      if (this.zoom === 1 && event.deltaY > 0) return; // the page scrolls on
      event.preventDefault();
      this.zoomBy(2 ** (-event.deltaY / (event.deltaMode ? 8 : 300)), this.#place(event));
    }, { passive: false });
    node.addEventListener("pointerdown", (event) => {
      if (event.button) return;
      node.setPointerCapture(event.pointerId);
      this.#travel = this.#pointers.size ? Infinity : 0;
      this.#pointers.set(event.pointerId, this.#place(event));
    });
    node.addEventListener("pointermove", (event) => this.#pointers.has(event.pointerId) && this.#drag(event));
    node.addEventListener("pointerup", (event) => this.#pointers.delete(event.pointerId) && this.#travel < TAP && tapped(this.#place(event)));
    node.addEventListener("pointercancel", (event) => this.#pointers.delete(event.pointerId));
    node.addEventListener("keydown", (event) => {
      if (event.ctrlKey || event.metaKey || event.altKey) return;
      if (event.key in ARROWS) this.#pan(ARROWS[event.key].map((step) => 60 * step));
      else if (event.key in ZOOM_KEYS) this.zoomBy(ZOOM_KEYS[event.key]);
      else return;
      event.preventDefault();
    });
  }

  get size() {
    const { width, height } = this.node.getBoundingClientRect();
    return [width, height];
  }

  // From a place in the fitted picture to its place on the screen.
  projection() {
    const size = this.size;
    return (place) => place.map((value, axis) => size[axis] / 2 + (value - this.#centre[axis] * size[axis]) * this.zoom);
  }

  zoomBy(factor, about = this.size.map((side) => side / 2)) {
    const size = this.size;
    const before = this.zoom;
    this.zoom = clamp(before * factor, 1, MOST_ZOOM);
    this.#pan(about.map((value, axis) => (value - size[axis] / 2) * (1 - this.zoom / before)));
  }

  // Moves only if the place on the screen is out of sight.
  reveal(place) {
    const size = this.size;
    if (place.some((value, axis) => value < 20 || value > size[axis] - 20)) this.#pan(place.map((value, axis) => size[axis] / 2 - value));
  }

  #pan(pixels) {
    const size = this.size;
    const edge = 0.5 / this.zoom;
    this.#centre = this.#centre.map((share, axis) => clamp(share - pixels[axis] / size[axis] / this.zoom, edge, 1 - edge));
    this.node.classList.toggle("zoomed", this.zoom > 1);
    this.changed();
  }

  #place(event) {
    const { left, top } = this.node.getBoundingClientRect();
    return [event.clientX - left, event.clientY - top];
  }

  #drag(event) {
    const before = this.#pointers.get(event.pointerId);
    const now = this.#place(event);
    const distance = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
    const other = [...this.#pointers].find(([id]) => id !== event.pointerId)?.[1];
    this.#pointers.set(event.pointerId, now);
    this.#travel += distance(now, before);
    if (other) this.zoomBy(distance(now, other) / (distance(before, other) || 1), now.map((value, axis) => (value + other[axis]) / 2));
    this.#pan(now.map((value, axis) => (value - before[axis]) / this.#pointers.size));
  }
}
