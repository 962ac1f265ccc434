// The latent space of one view (NeuralCubes, section 4.3). Each point is a selection in that view: selections that
// the network takes to be alike lie close together. Its size is its value, and its shade is the length of its range.
"use strict";

const LATENT_LAYERS = [...SHADES, "peers", "caught", "current", "ring", "outline"];
const LARGEST_RADIUS = 7;

class LatentSpace extends Plot {
  constructor(card, points) {
    const label = `The latent space of ${card.view.title}. Arrow keys move, Space chooses a selection.`;
    super(card, label, LATENT_LAYERS, { left: 10, right: 4, top: 16, bottom: 18 });
    this.points = points.map(([first, last, ...place]) => ({ first, last, place, length: last - first + 1 }));
    this.extents = [0, 1].map((side) => {
      // A selection of a few rows can lie very far out. It is drawn at the edge, and does not squeeze the others.
      const places = Float64Array.from(this.points, (point) => point.place[side]).sort();
      const outliers = Math.floor(places.length / 30);
      const [low, high] = [places[outliers], places.at(-1 - outliers)];
      return [Math.max(places[0], low - (high - low) / 2), Math.min(places.at(-1), high + (high - low) / 2)];
    });
    this.caught = [];
    this.element.classList.add("latent");
  }

  centre({ place }) {
    return [this.width, this.height].map((length, side) => {
      const [low, high] = this.extents[side];
      const share = high > low ? clamp((place[side] - low) / (high - low), 0, 1) : 0.5;
      return LARGEST_RADIUS + 3 + (side ? 1 - share : share) * (length - 2 * LARGEST_RADIUS - 6);
    });
  }

  /** A selection's value under the other views' filters. */
  valueOf({ first, last }) {
    const [values, counts] = [this.card.answer.values, this.card.answer.counts].map((x) => x.subarray(first, last + 1));
    return this.page.aggregate.op === "mean" ? dot(values, counts) / Math.max(sum(counts), 1) : sum(values);
  }

  /** The points that stand for the view's selection: each chosen category, or the range most like the chosen one. */
  current() {
    const chosen = this.page.chosen(this.view);
    if (this.view.kind === "categories") return this.points.filter((point) => chosen.includes(point.first));
    const distance = ({ first, last }) => Math.abs(first - chosen[0]) + Math.abs(last - chosen.at(-1));
    return chosen.length
      ? [this.points.reduce((best, point) => (distance(point) < distance(best) ? point : best))]
      : [];
  }

  draw() {
    if (!this.isVisible) return;
    const values = this.points.map((point) => Math.abs(this.valueOf(point)));
    const [most, longest] = [greatest(values, 1e-300), greatest(this.points.map((point) => point.length))];
    const [current, paths] = [this.current(), blankPaths([...SHADES, "peers", "caught", "current"])];
    const hasRanges = longest > 1;
    // The ends of a long histogram's ranges are rounded, so that equal lengths may differ by one.
    const slack = this.points.length < (longest * (longest + 1)) / 2 ? 1 : 0;
    this.points.forEach((point, at) => {
      const mark = circle(...this.centre(point), 1.5 + (LARGEST_RADIUS - 1.5) * Math.sqrt(values[at] / most));
      paths[shadeOf(0.25 + (0.75 * point.length) / longest / (hasRanges ? 1 : 2))] += mark;
      if (this.caught.includes(point)) paths.caught += mark;
      else if (current.includes(point)) paths.current += mark;
      else if (hasRanges && Math.abs(point.length - current[0]?.length) <= slack) paths.peers += mark;
    });
    this.setPaths(paths);
    const key = `size: ${this.page.aggregate.name}${hasRanges ? " · darker: longer range" : ""}`;
    this.drawAxes([], [], key, `latent space: each point is a ${hasRanges ? "range" : "value"}`, false);
    this.drawCursor();
  }

  drawCursor() {
    const point = this.points[this.cursor];
    this.setPaths({ ring: point ? circle(...this.centre(point), LARGEST_RADIUS + 2) : "" });
    const name = point && describeChoice(this.view, range(point.first, point.last));
    this.card.readLatent(point ? `${name}: about ${formatNumber(this.valueOf(point))}` : null);
  }

  pick([x, y]) {
    const nearness = this.points.map((point) => this.centre(point)).map(([px, py]) => -Math.hypot(px - x, py - y));
    return nearness.indexOf(greatest(nearness));
  }

  /** A click makes a point the view's selection. A box shows in the histogram how often its points hold each bar. */
  drag([x0, y0]) {
    return {
      move: ([x1, y1]) => {
        const isInside = ([x, y]) => (x - x0) * (x - x1) <= 0 && (y - y0) * (y - y1) <= 0;
        this.setPaths({ outline: box(x0, y0, x1 - x0, y1 - y0) });
        this.catch(this.points.filter((point) => isInside(this.centre(point))));
      },
      end: () => {
        this.setPaths({ outline: "" });
        if (this.view.kind !== "categories") return;
        const values = union(
          [],
          this.caught.map((point) => point.first),
        );
        this.catch([]);
        this.page.choose(this.view, values);
      },
      click: () => this.choose(this.points[this.pick([x0, y0])]),
    };
  }

  catch(points) {
    const shareOf = (group) =>
      points.filter(({ first, last }) => first <= group && group <= last).length / points.length;
    this.caught = points;
    this.card.frequencies = points.length ? tabulate(this.view.size, shareOf) : null;
    this.card.draw();
  }

  choose(point) {
    this.catch([]);
    this.page.choose(this.view, range(point.first, point.last));
  }

  press({ key }) {
    const step = { ArrowLeft: -1, ArrowUp: -1, ArrowRight: 1, ArrowDown: 1 }[key];
    if (step) this.point(clamp((this.cursor ?? -1) + step, 0, this.points.length - 1));
    else if ((key === " " || key === "Enter") && this.cursor !== null) this.choose(this.points[this.cursor]);
    else return false;
    return true;
  }
}
