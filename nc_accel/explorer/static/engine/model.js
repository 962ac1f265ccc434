// A bundle, brought to life: from a selection to each view's numbers.
//
// A selection is a Map from a view to the ascending numbers of its chosen groups. Those arrays are never changed,
// so that what is computed from one can be kept.
"use strict";

class Model {
  constructor(bundle) {
    this.bundle = bundle;
    this.views = bundle.views.map((view) => ({
      ...view,
      scales: view.scales.map((scale) => ({ ...scale, ids: decode(scale.ids) })),
      size: view.scales.reduce((size, scale) => size * scale.groups.length, 1),
    }));
    this.periods = bundle.periods.map((period) => new Period(period));
    this.occupancy = bundle.occupancy.map(({ views, bits }) => ({
      views: views.map((at) => this.views[at]),
      bits: decode(bits),
    }));
    this.latest = new Map();
    this.filtersMade = 0;
    this.shapes = new WeakMap();
  }

  /** The answers for every view, and for `null`, which stands for the total; each with the `ms` that it took. */
  answerAll(selection, aggregate) {
    const answers = new Map();
    for (const view of [null, ...this.views]) {
      // The view that is being brushed keeps its answer.
      const inputs = [aggregate, ...this.views.map((other) => other !== view && selection.get(other))];
      if (!this.latest.get(view)?.inputs.every((input, at) => input === inputs[at])) {
        const started = performance.now();
        const answer = { ...this.answer(selection, view, aggregate), ms: performance.now() - started };
        this.latest.set(view, { inputs, answer });
      }
      answers.set(view, this.latest.get(view).answer);
    }
    return answers;
  }

  /**
   * A view's `values`, their `margins`, the `counts` of the rows behind them, and the error `bound`; or the
   * `refusal` of a network that cannot answer. A view ignores its own part of the selection.
   */
  answer(selection, view, aggregate) {
    const others = new Map(this.views.filter((v) => v !== view && selection.has(v)).map((v) => [v, selection.get(v)]));
    const shapes = [...others].map(([other, chosen]) => this.shape(other, chosen));
    const request = {
      filters: shapes.flatMap((shape) => (shape.parts ? [] : shape.around)),
      lassos: shapes.filter((shape) => shape.parts),
      scales: view?.scales ?? [],
      stat: aggregate,
    };
    const [possible, op] = [this.possible(others, view, request.filters), aggregate.op];
    let parts;
    try {
      parts = this.periods.map((period) => period.contribute(request, possible, this.periods.length === 1));
    } catch (error) {
      if (error instanceof Unanswerable) return { refusal: error.message };
      throw error;
    }
    parts = parts.filter(Boolean);
    const estimate = parts.length > 1 ? addPeriods(parts, op, possible) : (parts[0] ?? nothing(possible.length, op));
    const counts = estimate.shown[op === "rows" ? "rows" : "count"];
    return { values: estimate.shown[op], margins: estimate.margins[op], bound: estimate.bounds[op], counts };
  }

  /** A view's chosen groups as a filter on each of its scales, `around`; and as `parts` if they are no rectangle. */
  shape(view, chosen) {
    if (!this.shapes.has(chosen)) {
      const filtersOf = (sides) => sides.map((numbers, side) => this.filter(view.scales[side], numbers));
      const parts = view.kind === "map" ? rectanglesOf(view, chosen) : [[chosen]];
      const around = filtersOf(view.scales.map((_, side) => parts.flatMap((part) => part[side])));
      this.shapes.set(chosen, { around, parts: parts.length > 1 ? parts.map(filtersOf) : null });
    }
    return this.shapes.get(chosen);
  }

  filter(scale, numbers) {
    const passes = new Uint8Array(scale.groups.length);
    for (const number of numbers) passes[number] = 1;
    return { scale, passes, key: ++this.filtersMade };
  }

  /** [groups] 0 where it is certain that no row passes. */
  possible(others, view, filters) {
    const possible = new Uint8Array(view?.size ?? 1).fill(1);
    for (const { views, bits } of this.occupancy) {
      const [first, second] = views;
      const holds = (i, j) => {
        const at = i * (second?.size ?? 1) + j;
        return bits[at >> 3] & (128 >> (at & 7));
      };
      const [firsts, seconds] = [others.get(first), second ? others.get(second) : [0]];
      if (firsts && seconds && !firsts.some((i) => seconds.some((j) => holds(i, j)))) return possible.fill(0);
      for (let group = 0; group < possible.length; group++) {
        if (first === view && seconds && !seconds.some((j) => holds(group, j))) possible[group] = 0;
        if (second === view && firsts && !firsts.some((i) => holds(i, group))) possible[group] = 0;
      }
    }
    // Views of one dimension, such as its days and its hours, meet in its bins.
    const scale = view?.scales[0];
    const own = filters.filter((filter) => filter.scale.dimension === scale?.dimension);
    if (!own.length) return possible;
    const passing = new Uint8Array(scale.ids.length).fill(1);
    for (const filter of own) {
      for (let bin = 0; bin < passing.length; bin++) passing[bin] &= filter.passes[filter.scale.ids[bin]];
    }
    const seen = new Uint8Array(possible.length);
    for (let bin = 0; bin < passing.length; bin++) seen[scale.ids[bin]] |= passing[bin];
    return possible.map((each, group) => each & seen[group]);
  }
}

/** A map's chosen cells as disjoint [groups across, groups up]: the columns that are alike go together. */
function rectanglesOf(view, chosen) {
  const height = view.scales[1].groups.length;
  const [columns, alike] = [new Map(), new Map()];
  for (const cell of chosen) {
    const x = Math.floor(cell / height);
    if (!columns.has(x)) columns.set(x, []);
    columns.get(x).push(cell % height);
  }
  for (const [x, ys] of columns) {
    if (!alike.has(ys.join())) alike.set(ys.join(), [[], ys]);
    alike.get(ys.join())[0].push(x);
  }
  return [...alike.values()];
}
