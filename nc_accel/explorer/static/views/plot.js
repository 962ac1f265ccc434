// What the charts that are drawn in SVG share: their size, their axes, and dragging.
//
// A chart draws all its bars as one path for each colour, so that a frame changes a few attributes and no elements.
"use strict";

const CHARACTER_WIDTH = 6.5;

class Plot {
  /** `layers` names the paths, from the lowest; each is also its CSS class. */
  constructor(card, label, layers, padding) {
    Object.assign(this, { card, view: card.view, page: card.page, padding, width: 0, height: 0, cursor: null });
    this.paths = Object.fromEntries(layers.map((name) => [name, svg("path", { class: name })]));
    [this.grid, this.labels] = [svg("path", { class: "grid" }), svg("g")];
    // An inner svg clips what is drawn in it.
    this.area = svg("svg", null, Object.values(this.paths));
    const attributes = { tabindex: 0, role: "application", "aria-label": label };
    this.svg = svg("svg", attributes, this.grid, this.area, this.labels);
    this.element = html("div", { class: "plot" }, this.svg);
    this.svg.addEventListener("pointerdown", (event) => this.startDrag(event));
    this.svg.addEventListener("pointermove", (event) => this.point(this.pick(this.locate(event))));
    // A finger leaves as soon as it is lifted, and what it touched should stay readable.
    this.svg.addEventListener("pointerleave", (event) => event.pointerType === "touch" || this.point(null));
    this.svg.addEventListener("blur", () => this.point(null));
    this.svg.addEventListener("keydown", (event) => {
      if (!(event.altKey || event.ctrlKey || event.metaKey) && this.press(event)) event.preventDefault();
    });
    new ResizeObserver(([{ contentRect }]) => {
      this.width = contentRect.width - padding.left - padding.right;
      this.height = contentRect.height - padding.top - padding.bottom;
      if (!this.isVisible) return;
      fill(this.area, { x: padding.left, y: padding.top, width: this.width, height: this.height }, []);
      this.draw();
    }).observe(this.element);
  }

  get isVisible() {
    return this.width > 0 && this.height > 0;
  }

  focus() {
    this.svg.focus({ preventScroll: true });
  }

  /** Moves the cursor, which the pointer and the arrow keys share. */
  point(cursor) {
    if (cursor === this.cursor) return;
    this.cursor = cursor;
    this.drawCursor();
  }

  /** In pixels from the top left of the plotting area. */
  locate(event) {
    const box = this.svg.getBoundingClientRect();
    return [event.clientX - box.left - this.padding.left, event.clientY - box.top - this.padding.top];
  }

  /** `this.drag(start, adds)` gives `move(point)`, `end()` and `click()`. */
  startDrag(event) {
    if (event.button !== 0 || !event.isPrimary) return;
    const [start, before] = [this.locate(event), this.page.chosen(this.view)];
    const gesture = this.drag(start, event.shiftKey || event.ctrlKey || event.metaKey);
    const listening = new AbortController();
    const on = (type, listener) => this.svg.addEventListener(type, listener, { signal: listening.signal });
    let moved = false;
    this.svg.setPointerCapture(event.pointerId);
    this.point(this.pick(start));
    on("pointermove", (next) => {
      const point = this.locate(next);
      moved ||= Math.hypot(point[0] - start[0], point[1] - start[1]) > 3;
      if (moved) gesture.move(point);
    });
    on("pointerup", () => {
      listening.abort();
      if (moved) gesture.end();
      else gesture.click();
    });
    // The finger has turned out to be scrolling the page.
    on("pointercancel", () => {
      listening.abort();
      this.paths.outline?.setAttribute("d", "");
      this.page.choose(this.view, before);
    });
  }

  /** A click chooses one group alone, or lets go of it; with Shift it leaves the others as they are. */
  clickOn(group, adds) {
    const chosen = this.page.chosen(this.view);
    if (adds) this.page.choose(this.view, toggled(chosen, group));
    else this.page.choose(this.view, chosen.length === 1 && chosen[0] === group ? [] : [group]);
  }

  setPaths(paths) {
    for (const [name, path] of Object.entries(paths)) this.paths[name].setAttribute("d", path);
  }

  /** Ticks are [pixels, text]. With `ruled`, those that go up are lines across the area. */
  drawAxes(across, up, acrossTitle, upTitle, ruled) {
    const { width, height, padding } = this;
    const [left, top, bottom] = [padding.left, padding.top, padding.top + height];
    const room = (words) => (words.length * CHARACTER_WIDTH) / 2;
    const within = (x, words) => clamp(left + x, room(words), left + width + padding.right - room(words));
    this.write([
      [left + width, bottom + padding.bottom - 4, "end", acrossTitle],
      [0, 10, "start", upTitle],
      ...across.map(([x, words]) => [within(x, words), bottom + 15, "middle", words]),
      ...up.map(([y, words]) => [left - 6, top + y + 4, "end", words]),
    ]);
    const rules = up.map(([y]) => `M${left - 3},${Math.round(top + y) + 0.5}h${ruled ? width + 3 : 3}`);
    const marks = across.map(([x]) => `M${Math.round(left + x) + 0.5},${bottom}v4`);
    this.grid.setAttribute("d", [...rules, ...marks].join(""));
  }

  /** Each text is [x, y, anchor, words]. Laying text out is slow, so what has not changed is not touched. */
  write(texts) {
    while (this.labels.children.length > texts.length) this.labels.lastChild.remove();
    texts.forEach(([x, y, anchor, words], at) => {
      const element = this.labels.children[at] ?? this.labels.appendChild(svg("text"));
      for (const [name, value] of Object.entries({ x: tenths(x), y: tenths(y), "text-anchor": anchor })) {
        if (element.getAttribute(name) !== String(value)) element.setAttribute(name, value);
      }
      setText(element, words);
    });
  }
}

/** A scale's groups along so many pixels, of which a `zoom` shows the shares [from, to]. */
class Ruler {
  constructor(scale, length, [from, to] = [0, 1]) {
    const [first, last] = [scale.groups[0].slot, scale.groups.at(-1).slot + 1];
    Object.assign(this, { scale, length, start: first + (last - first) * from });
    this.unit = length / ((last - first) * (to - from));
  }

  place(slot) {
    return (slot - this.start) * this.unit;
  }

  edge(group) {
    return this.place(this.scale.groups[group].slot);
  }

  nearest(pixel) {
    const distances = tabulate(
      this.scale.groups.length,
      (group) => -Math.abs(this.edge(group) + this.unit / 2 - pixel),
    );
    return distances.indexOf(greatest(distances));
  }

  /** The densest [pixels, text] that leave each text the room that it needs. */
  ticks(room = (text) => text.length * CHARACTER_WIDTH + 11) {
    const isVisible = ([pixel]) => pixel >= -0.5 && pixel <= this.length + 0.5;
    const clash = ([a, one], [b, other]) => Math.abs(a - b) < (room(one) + room(other)) / 2;
    const sparse = (ticks, kept) => ticks.reduce((k, tick) => (k.some((t) => clash(t, tick)) ? k : [...k, tick]), kept);
    const choices = this.scale.ticks.map((ticks) =>
      ticks.map(([at, text]) => [this.place(at), text]).filter(isVisible),
    );
    const fitting = choices.find((ticks) => ticks.every((tick, i) => i === 0 || !clash(ticks[i - 1], tick)));
    const asides = this.scale.groups.filter((g) => g.aside).map((g) => [this.place(g.slot + 0.5), g.aside]);
    return sparse(fitting ?? choices.at(-1) ?? [], sparse(asides.filter(isVisible), []));
  }
}

function clamp(value, least, most) {
  return Math.min(Math.max(value, least), most);
}

/** A tenth of a pixel is enough, and short numbers are much quicker to write and read. */
function tenths(pixels) {
  return Math.round(10 * pixels) / 10;
}

function box(x, y, width, height) {
  return `M${tenths(x)},${tenths(y)}h${tenths(width)}v${tenths(height)}h${-tenths(width)}z`;
}

function circle(x, y, radius) {
  const r = tenths(radius);
  return `M${tenths(x - r)},${tenths(y)}a${r},${r} 0 1 0 ${2 * r},0a${r},${r} 0 1 0 ${-2 * r},0`;
}

/** The least and the greatest of an answer's values, Postgres's, and 0. */
function extent(answer, truth) {
  let [low, high] = [0, 0];
  for (const values of [answer.values, truth?.values ?? []]) {
    for (const value of values) [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  return [low, high > low ? high : 1];
}

/** The steps of a sequential palette, whose colours are in the CSS. */
const SHADES = Array.from({ length: 9 }, (_, shade) => `shade${shade}`);

function shadeOf(share) {
  return SHADES[clamp(Math.floor(share * SHADES.length) || 0, 0, SHADES.length - 1)];
}

function blankPaths(names) {
  return Object.fromEntries(names.map((name) => [name, ""]));
}
