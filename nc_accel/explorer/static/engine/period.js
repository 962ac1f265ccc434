// One training's network with its calibration, as in engines/period.py. It has only the bins that hold its own rows.
//
// Its networks are asked a request of
//   masks      [dimensions] undefined, or what passes: `bins`, and for each filtered axis its positions, in `axes`
//   groupings  none, one, or the two of a map; and `size`, the number of their combinations
//   lassos     each a pair of `dimensions`, and disjoint `parts`, which are pairs of masks
//   stat       its `op` and `measure`
"use strict";

/** A lasso is bounded as strictly as an answer with this many claims. At 2, too many totals miss their bounds. */
const LASSO_CLAIMS = 8;

const NETWORKS = { product: ProductNetwork, neuralcubes: NeuralCubesNetwork, lvi: LviNetwork };

class Period {
  constructor(found) {
    if (!(found.kind in NETWORKS)) throw new Error(`this page cannot run a network of the kind ${found.kind}`);
    this.dimensions = found.dimensions.map(({ name, places, axes }) => ({
      name,
      places: decode(places),
      axes: axes.map(({ size, codes }) => ({ size, codes: decode(codes) })),
    }));
    this.measures = found.measures;
    this.network = new NETWORKS[found.kind](found.network, this.dimensions, this.measures);
    this.calibration = new Calibration(found.calibration, this.dimensions, this.measures);
    this.groupings = new Memo(Infinity);
    this.masks = new Memo(256);
  }

  /** An estimate over the model's groups. `alone`: no other period has rows. Null if none of its own can pass. */
  contribute(asked, possible, alone) {
    const request = this.localize(asked);
    const { op, measure: name } = request.stat;
    const places = request.groupings.reduce(
      (outer, { groups, among }) => outer.flatMap((place) => groups.map((group) => place * among + group)),
      [0],
    );
    const own = Uint8Array.from(places, (place) => possible[place]);
    const enclosing = this.enclose(request).masks.filter(Boolean);
    const most = Math.min(this.calibration.profile.rows, ...enclosing.map((mask) => mask.rows));
    if (most === 0 || !own.includes(1)) return null;
    // The margin of a mean of means depends on those of their weights.
    const estimate = this.estimate(request, own, op === "mean" && !alone ? [op, "count"] : [op]);
    if (alone) return estimate;

    const measure = this.measures.find((each) => each.name === name);
    for (const [each, margins] of Object.entries(estimate.margins)) {
      // However hard the request, this period has only so many rows.
      const size = each === "sum" || each === "mean" ? Math.max(Math.abs(measure.low), Math.abs(measure.high)) : 1;
      const limit = size * (each === "mean" ? 1 : most);
      estimate.margins[each] = margins.map((margin, i) => Math.min(margin, Math.abs(estimate.shown[each][i]) + limit));
    }
    for (const byOp of [estimate.expected, estimate.shown, estimate.margins]) {
      for (const [each, values] of Object.entries(byOp)) {
        byOp[each] = new Float64Array(possible.length);
        places.forEach((place, i) => (byOp[each][place] = values[i]));
      }
    }
    return estimate;
  }

  estimate(request, possible, ops) {
    const prediction = this.network.predict(request);
    const estimate = settle(
      prediction,
      possible,
      this.measures.find((each) => each.name === request.stat.measure),
    );
    if (this.network.deviations) {
      guarantee(estimate, ops, prediction, this.network.deviations(request));
      return estimate;
    }
    // Calibration has seen only rectangles. A lasso takes the worse of the verdicts on its own estimate as the
    // rectangle around it and as its largest part, each at a stricter level.
    const likes = request.lassos.length ? [this.enclose(request), this.largestPart(request)] : [request];
    const claims = request.lassos.length ? LASSO_CLAIMS : 1;
    for (const op of ops) {
      const verdicts = likes.map((like) => this.calibration.judge(like, estimate, op, claims));
      estimate.bounds[op] = greatest(verdicts.map((verdict) => verdict.bound));
      estimate.margins[op] = tabulate(request.size, (i) =>
        Math.max(verdicts[0].margins[i], verdicts.at(-1).margins[i]),
      );
    }
    return estimate;
  }

  enclose(request) {
    return withRectangles(
      request,
      request.lassos.map((lasso) => lasso.around),
    );
  }

  largestPart(request) {
    const area = ([x, y]) => x.passing * y.passing;
    const largestOf = (parts) => parts.reduce((best, part) => (area(part) > area(best) ? part : best));
    return withRectangles(
      request,
      request.lassos.map((lasso) => largestOf(lasso.parts)),
    );
  }

  /** From filters on the model's scales to masks over this period's bins. */
  localize({ filters, lassos, scales, stat }) {
    const groupings = scales.map((scale) => this.grouping(scale));
    const masksOf = (pair) => pair.map((filter) => this.mask([filter]));
    return {
      masks: this.dimensions.map((_, d) => this.mask(filters.filter((filter) => filter.scale.dimension === d))),
      groupings,
      size: groupings.reduce((size, grouping) => size * grouping.size, 1),
      lassos: lassos.map(({ around, parts }) => ({
        key: around[0].key,
        dimensions: around.map((filter) => filter.scale.dimension),
        around: masksOf(around),
        parts: parts.map(masksOf),
      })),
      stat,
    };
  }

  /** A scale without its empty groups. `groups` says which of the scale's they are. */
  grouping(scale) {
    return this.groupings.get(scale, () => {
      const { places, axes } = this.dimensions[scale.dimension];
      const groups = [...new Set(Array.from(places, (place) => scale.ids[place]))].sort((a, b) => a - b);
      const numbers = new Map(groups.map((group, number) => [group, number]));
      const ids = Int32Array.from(places, (place) => numbers.get(scale.ids[place]));
      const byPosition = new Int32Array(axes[scale.axis].size);
      ids.forEach((id, bin) => (byPosition[axes[scale.axis].codes[bin]] = id));
      const { dimension, axis } = scale;
      const key = this.groupings.results.size;
      return { key, dimension, axis, ids, byPosition, groups, size: groups.length, among: scale.groups.length };
    });
  }

  /** What passes all these filters of one dimension. */
  mask(filters) {
    if (!filters.length) return undefined;
    const key = filters.map((filter) => filter.key).join();
    return this.masks.get(key, () => {
      const d = filters[0].scale.dimension;
      const counts = this.calibration.profile.counts[d];
      const mask = { key, bins: new Uint8Array(counts.length).fill(1), axes: [], passing: 0, rows: 0, edges: 0 };
      for (const { scale, passes, key } of filters) {
        const { ids, groups, byPosition } = this.grouping(scale);
        const axis = (mask.axes[scale.axis] ??= { key: "", passes: new Uint8Array(byPosition.length).fill(1) });
        axis.key += `${key},`;
        for (let at = 0; at < byPosition.length; at++) axis.passes[at] &= passes[groups[byPosition[at]]];
        for (let bin = 0; bin < ids.length; bin++) mask.bins[bin] &= passes[groups[ids[bin]]];
      }
      for (let bin = 0; bin < counts.length; bin++) {
        mask.passing += mask.bins[bin];
        mask.rows += mask.bins[bin] * counts[bin];
        if (bin > 0 && mask.bins[bin] !== mask.bins[bin - 1]) mask.edges++;
      }
      return mask;
    });
  }
}

/** A dimension's grouping, if it has one, and how far apart its groups lie in the answer. */
function groupingOf({ groupings }, d) {
  const at = groupings.findIndex((grouping) => grouping.dimension === d);
  return { grouping: groupings[at], stride: at < 0 ? 0 : (groupings[at + 1]?.size ?? 1) };
}

/** The request with a pair of masks in place of each lasso. */
function withRectangles(request, rectangles) {
  const masks = [...request.masks];
  request.lassos.forEach((lasso, i) => lasso.dimensions.forEach((d, side) => (masks[d] = rectangles[i][side])));
  return { ...request, masks, lassos: [] };
}

/** For a network that knows no lassos: the sum of `answer` over every combination of their parts. */
function addRectangles(request, answer) {
  const combinations = request.lassos.reduce(
    (found, { parts }) => found.flatMap((others) => parts.map((part) => [...others, part])),
    [[]],
  );
  const answers = combinations.map((rectangles) => answer(withRectangles(request, rectangles)));
  const total = (op) => answers.reduce((values, each) => addOne(values, 1, each[op]), new Float64Array(request.size));
  return Object.fromEntries(Object.keys(answers[0]).map((op) => [op, total(op)]));
}
