// The heatmap of a spatial pair. A cell's number is its group across, times the groups up, plus its group up.
"use strict";

const EXACT_SHADES = SHADES.map((shade) => `${shade} dot`);
const MAP_LAYERS = ["land", ...SHADES, ...EXACT_SHADES, "veil", "border", "ring", "outline"];
const MAP_TOOLS = { box: "Box", lasso: "Lasso", pan: "Pan" };
const CLOSEST_ZOOM = 1 / 32;

class HeatMap extends Plot {
  constructor(card) {
    const help = "Arrow keys move, Shift and arrows choose a box, Space chooses a cell, plus and minus zoom.";
    super(card, `${card.view.title}. ${help}`, MAP_LAYERS, { left: 50, right: 8, top: 20, bottom: 33 });
    this.rows = this.view.scales[1].groups.length;
    /** [across, up][from, to] The shares of each side that are shown. */
    this.zoom = [
      [0, 1],
      [0, 1],
    ];
    this.tools = Object.entries(MAP_TOOLS).map(([name, title]) => button(title, { name, click: () => this.use(name) }));
    const zooms = [
      button("+", { name: "zoom-in", "aria-label": "Zoom in", click: () => this.magnify(1.5) }),
      button("−", { name: "zoom-out", "aria-label": "Zoom out", click: () => this.magnify(1 / 1.5) }),
      button("Fit", { name: "fit", click: () => this.reset() }),
    ];
    this.legend = [html("span"), html("span"), html("span", { class: "caption" })];
    const ramp = html(
      "span",
      { class: "ramp" },
      SHADES.map((shade) => html("span", { class: shade })),
    );
    const bar = html(
      "div",
      { class: "above" },
      [this.tools, zooms].map((own) => html("div", { class: "group" }, own)),
    );
    const legend = html("div", { class: "legend" }, this.legend[2], this.legend[0], ramp, this.legend[1]);
    this.element = html("div", { class: "map" }, bar, this.element, legend);
    this.svg.addEventListener("wheel", (event) => this.spin(event), { passive: false });
    this.use("box");
  }

  use(tool) {
    this.tool = this.svg.dataset.tool = tool;
    for (const each of this.tools) each.setAttribute("aria-pressed", each.name === tool);
  }

  get rulers() {
    return this.view.scales.map((scale, side) => new Ruler(scale, side ? this.height : this.width, this.zoom[side]));
  }

  /** A cell's group across and up. */
  split(cell) {
    return [Math.floor(cell / this.rows), cell % this.rows];
  }

  /** A function from a cell to its left, top, width and height. */
  layout() {
    const [across, up] = this.rulers;
    return (cell) => {
      const [x, y] = this.split(cell);
      return [across.edge(x), this.height - up.edge(y) - up.unit, across.unit, up.unit];
    };
  }

  draw() {
    if (!this.isVisible) return;
    const { answer, truth } = this.card;
    const [frameOf, [across, up], shade] = [this.layout(), this.rulers, this.palette(answer)];
    const chosen = new Set(this.page.chosen(this.view));
    const paths = blankPaths([...SHADES, ...EXACT_SHADES, "veil", "border"]);
    const seam = Math.min(across.unit, up.unit) > 7 ? 0.7 : 0;
    this.svg.classList.toggle("fine", !seam);
    for (let cell = 0; cell < this.view.size; cell++) {
      const exact = truth?.values[cell] ?? null;
      if (!answer.counts[cell] && exact === null && !chosen.has(cell)) continue;
      const [x, y, width, height] = frameOf(cell);
      if (answer.counts[cell]) paths[shade(answer.values[cell])] += box(x, y, width - seam, height - seam);
      if (exact !== null) {
        paths[`${shade(exact)} dot`] += circle(x + width / 2, y + height / 2, Math.min(width, height) / 4);
      }
      if (chosen.has(cell)) paths.border += this.borderOf(cell, chosen, across, up);
      else if (chosen.size) paths.veil += box(x, y, width, height);
    }
    // What stands aside, such as the values beyond the range, lies off the ground.
    const [[left, right], [bottom, top]] = [across, up].map((ruler) => {
      const slots = ruler.scale.groups.filter((group) => !group.aside).map((group) => group.slot);
      return [ruler.place(slots[0] ?? 0), ruler.place((slots.at(-1) ?? -1) + 1)];
    });
    this.setPaths({ ...paths, land: box(left, this.height - top, right - left, top - bottom) });
    const upTicks = up.ticks(() => 26).map(([y, text]) => [this.height - y, text]);
    this.drawAxes(across.ticks(), upTicks, across.scale.label, up.scale.label, false);
    this.drawCursor();
  }

  borderOf(cell, chosen, across, up) {
    // A column or row that holds no data has no group. The cell before it takes it in, so that the border is whole.
    const reach = (ruler, group) => {
      const [own, next] = ruler.scale.groups.slice(group, group + 2);
      return next && !own.aside && !next.aside ? ruler.edge(group + 1) - ruler.edge(group) : ruler.unit;
    };
    const [column, row] = this.split(cell);
    const [width, height] = [reach(across, column), reach(up, row)];
    const [x, y] = [across.edge(column), this.height - up.edge(row) - height];
    const sides = [
      [chosen.has(cell - this.rows), x, y, "v", height],
      [chosen.has(cell + this.rows), x + width, y, "v", height],
      [row < this.rows - 1 && chosen.has(cell + 1), x, y, "h", width],
      [row > 0 && chosen.has(cell - 1), x, y + height, "h", width],
    ];
    const line = ([isInner, left, top, way, length]) =>
      isInner ? "" : `M${tenths(left)},${tenths(top)}${way}${tenths(length)}`;
    return sides.map(line).join("");
  }

  /** Writes the legend, and gives a function from a value to its shade. */
  palette({ values, counts }) {
    const { op, name } = this.page.aggregate;
    const sorted = values.filter((_, cell) => counts[cell]).sort();
    // Counts and sums span orders of magnitude. The extreme averages are those of a few rows.
    const isLogarithmic = op !== "mean" && sorted[0] > 0;
    const trimmed = op === "mean" ? Math.floor(sorted.length / 20) : 0;
    const [low, high] = [sorted[trimmed] ?? 0, sorted.at(-1 - trimmed) ?? 0];
    setText(this.legend[0], (trimmed ? "≤ " : "") + formatShort(low));
    setText(this.legend[1], (trimmed ? "≥ " : "") + formatShort(high));
    setText(this.legend[2], name + (isLogarithmic ? ", log scale" : ""));
    const place = isLogarithmic ? Math.log : Number;
    return (value) => shadeOf(high > low ? (place(value) - place(low)) / (place(high) - place(low)) : 0.5);
  }

  drawCursor() {
    this.setPaths({ ring: this.cursor === null ? "" : box(...this.layout()(this.cursor)) });
    this.card.read(this.cursor);
  }

  pick([x, y]) {
    const [across, up] = this.rulers;
    return across.nearest(clamp(x, 0, this.width)) * this.rows + up.nearest(clamp(this.height - y, 0, this.height));
  }

  between(one, other) {
    const [[x0, y0], [x1, y1]] = [this.split(one), this.split(other)];
    return range(x0, x1).flatMap((x) => range(y0, y1).map((y) => x * this.rows + y));
  }

  /** The cells whose middles lie in the polygon, by the even-odd rule. */
  within(polygon) {
    const [across, up] = this.rulers;
    return across.scale.groups.flatMap((_, column) => {
      const x = across.edge(column) + across.unit / 2;
      const crossings = polygon.flatMap(([x0, y0], i) => {
        const [x1, y1] = polygon.at(i - 1);
        return x0 <= x === x1 <= x ? [] : [y0 + ((x - x0) / (x1 - x0)) * (y1 - y0)];
      });
      const isInside = (row) => crossings.filter((y) => y < this.height - up.edge(row) - up.unit / 2).length % 2;
      return range(0, this.rows - 1)
        .filter(isInside)
        .map((row) => column * this.rows + row);
    });
  }

  drag(start, adds) {
    const { page, view } = this;
    const [before, trail] = [adds ? page.chosen(view) : [], [start]];
    const moves = {
      box: (point) => page.choose(view, union(before, this.between(this.pick(start), this.pick(point))), false),
      lasso: () => {
        this.setPaths({ outline: `M${trail.join("L")}z` });
        page.choose(view, union(before, this.within(trail)), false);
      },
      pan: ([x, y]) => this.pan([(trail.at(-2)[0] - x) / this.width, (y - trail.at(-2)[1]) / this.height]),
    };
    return {
      move: (point) => {
        trail.push(point);
        moves[this.tool](point);
      },
      end: () => {
        this.setPaths({ outline: "" });
        page.update(true);
      },
      click: () => this.clickOn(this.pick(start), adds),
    };
  }

  /** By these shares of what is shown. */
  pan(shifts) {
    this.zoom = this.zoom.map(([from, to], side) => {
      const start = clamp(from + shifts[side] * (to - from), 0, 1 - (to - from));
      return [start, start + to - from];
    });
    this.draw();
  }

  /** `fixed` stays where it is: a place across and up, as shares of what is shown. */
  magnify(factor, fixed = [0.5, 0.5]) {
    this.zoom = this.zoom.map(([from, to], side) => {
      const span = clamp((to - from) / factor, CLOSEST_ZOOM, 1);
      const start = clamp(from + fixed[side] * (to - from - span), 0, 1 - span);
      return [start, start + span];
    });
    this.draw();
  }

  reset() {
    this.magnify(0);
  }

  /** The wheel goes on scrolling the page until the map has the focus. A pinch comes with Ctrl. */
  spin(event) {
    if (!event.ctrlKey && document.activeElement !== this.svg) return;
    event.preventDefault();
    const [x, y] = this.locate(event);
    this.magnify(Math.exp(-clamp(event.deltaY, -100, 100) / 400), [x / this.width, 1 - y / this.height]);
  }

  press({ key, shiftKey }) {
    const step = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowDown: [0, -1], ArrowUp: [0, 1] }[key];
    const factor = { "+": 1.5, "=": 1.5, "-": 1 / 1.5 }[key];
    if (step) {
      const from = this.cursor ?? this.pick([this.width / 2, this.height / 2]);
      const [x, y] = this.split(from).map((at, i) => clamp(at + step[i], 0, this.view.scales[i].groups.length - 1));
      this.point(x * this.rows + y);
      // The map follows the cursor.
      const beyond = (ruler, group) => {
        const [near, far] = [ruler.edge(group), ruler.edge(group) + ruler.unit - ruler.length];
        return (near < 0 ? near : Math.max(far, 0)) / ruler.length;
      };
      this.pan(this.rulers.map((ruler, side) => beyond(ruler, side ? y : x)));
      this.anchor = shiftKey ? (this.anchor ?? from) : null;
      if (shiftKey) this.page.choose(this.view, this.between(this.anchor, this.cursor));
    } else if (factor) this.magnify(factor);
    else if ((key === " " || key === "Enter") && this.cursor !== null) this.clickOn(this.cursor, true);
    else return false;
    return true;
  }
}
