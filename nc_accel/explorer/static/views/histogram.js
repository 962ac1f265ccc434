// Histograms and time lines.
"use strict";

const HISTOGRAM_LAYERS = ["brush", "cursor", "bars", "dimmed", "frequency", "whiskers", "exact"];

class Histogram extends Plot {
  constructor(card) {
    const help = "Arrow keys move, Shift and arrows choose a range, Space chooses a bar, Escape clears.";
    super(card, `${card.view.title}. ${help}`, HISTOGRAM_LAYERS, { left: 44, right: 10, top: 20, bottom: 33 });
    this.scale = this.view.scales[0];
    this.svg.classList.add("brushable");
  }

  get ruler() {
    return new Ruler(this.scale, this.width);
  }

  draw() {
    if (!this.isVisible) return;
    const { answer, truth, frequencies } = this.card;
    const { ruler, height } = this;
    const chosen = new Set(this.page.chosen(this.view));
    const [low, high] = extent(answer, truth).map((end) => 1.08 * end);
    const y = (value) => clamp((height * (high - value)) / (high - low), -2, height + 2);
    const width = ruler.unit < 4 ? ruler.unit : Math.min(ruler.unit - Math.max(1, ruler.unit / 8), 64);
    const paths = blankPaths(HISTOGRAM_LAYERS.filter((name) => name !== "cursor"));
    for (let group = 0; group < this.view.size; group++) {
      const [value, margin] = [answer.values[group], answer.margins[group]];
      const [edge, middle] = [ruler.edge(group), ruler.edge(group) + ruler.unit / 2];
      const left = middle - width / 2;
      if (chosen.has(group)) paths.brush += box(edge, 0, ruler.unit + 0.3, height);
      if (frequencies) paths.frequency += box(left, height, width, -height * frequencies[group]);
      if (answer.counts[group]) {
        const length = y(value) - y(0);
        const bar = box(left, y(0), width, Math.abs(length) < 1 ? -1 : length);
        paths[chosen.size && !chosen.has(group) ? "dimmed" : "bars"] += bar;
        if (Number.isFinite(margin)) paths.whiskers += whisker(middle, y(value + margin), y(value - margin), width);
      }
      const exact = truth?.values[group] ?? null;
      if (exact !== null) paths.exact += `M${tenths(left)},${tenths(y(exact))}h${tenths(Math.max(width, 1.5))}`;
    }
    this.setPaths(paths);
    // Whiskers that stand close together read as a band, and must not hide the bars.
    this.paths.whiskers.style.strokeOpacity = ruler.unit < 6 ? ruler.unit / 12 : "";
    const { op, name } = this.page.aggregate;
    const ticks = roundValues(low, high, height / 30, op === "rows").map((value) => [y(value), formatShort(value)]);
    this.drawAxes(ruler.ticks(), ticks, this.scale.label, name, true);
    this.drawCursor();
  }

  drawCursor() {
    const { ruler, cursor } = this;
    this.setPaths({ cursor: cursor === null ? "" : box(ruler.edge(cursor), 0, ruler.unit, this.height) });
    this.card.read(cursor);
  }

  pick([x]) {
    return this.ruler.nearest(x);
  }

  /** A drag that starts inside a range moves it. Any other draws a new one. */
  drag(start, adds) {
    const { page, view } = this;
    const [anchor, before] = [this.pick(start), page.chosen(view)];
    const [first, last] = [before[0], before.at(-1)];
    const slides = !adds && last - first === before.length - 1 && first < anchor && anchor < last;
    return {
      move: (point) => {
        const shift = clamp(this.pick(point) - anchor, -first, view.size - 1 - last);
        const drawn = slides ? range(first + shift, last + shift) : range(anchor, this.pick(point));
        page.choose(view, adds ? union(before, drawn) : drawn, false);
      },
      end: () => page.update(true),
      click: () => this.clickOn(anchor, adds),
    };
  }

  press({ key, shiftKey }) {
    const { page, view } = this;
    const leap = Math.ceil(view.size / 12);
    const step = { ArrowLeft: -1, ArrowRight: 1, PageUp: -leap, PageDown: leap, Home: -Infinity, End: Infinity }[key];
    if (step) {
      const from = this.cursor;
      this.point(clamp((from ?? -1) + step, 0, view.size - 1));
      this.anchor = shiftKey ? (this.anchor ?? from ?? this.cursor) : null;
      if (shiftKey) page.choose(view, range(this.anchor, this.cursor));
    } else if ((key === " " || key === "Enter") && this.cursor !== null) this.clickOn(this.cursor, true);
    else return false;
    return true;
  }
}

function whisker(x, top, bottom, barWidth) {
  const [cap, stem] = [tenths(Math.min(barWidth / 4, 4)), `M${tenths(x)},${tenths(top)}V${tenths(bottom)}`];
  return barWidth < 6 ? stem : `${stem}m${-cap},0h${2 * cap}M${tenths(x - cap)},${tenths(top)}h${2 * cap}`;
}

/** About `count` round numbers between the two. */
function roundValues(low, high, count, whole) {
  const rough = Math.max((high - low) / Math.max(count, 2), whole ? 1 : 0);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((digit) => digit * power >= 0.75 * rough);
  return range(Math.ceil(low / step), Math.floor(high / step)).map((multiple) => multiple * step);
}
