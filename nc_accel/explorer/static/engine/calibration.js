// Margins and error bounds, as in engines/difficulty.py and engines/calibration.py.
"use strict";

const LEAST_ERROR = 1e-5;
const GREATEST_ERROR = 100;

/** A table's marginals, which put a request in proportion. */
class Profile {
  constructor(tensors, dimensions, measures) {
    this.counts = dimensions.map((_, d) => decode(tensors[`rows.${d}`]));
    this.rows = sum(this.counts[0]);
    this.stats = [{ op: "rows", measure: null }];
    this.moments = new Map();
    measures.forEach((measure, m) => {
      const ops = [...(measure.nullable ? ["count"] : []), ...(measure.finite ? ["sum", "mean"] : [])];
      this.stats.push(...ops.map((op) => ({ op, measure: measure.name })));
      if (!measure.finite) return;
      const own = dimensions.findIndex((dimension) => dimension.name === measure.name);
      this.moments.set(measure.name, { measure, own, moments: decodeMatrix(tensors[`moments.${m}`]) });
    });
  }

  /** A measure's standard deviation, which is never 0, under the mask of its own dimension. */
  spread(name, masks) {
    const { measure, own, moments } = this.moments.get(name);
    const bins = masks[own] && Float64Array.from(masks[own].bins);
    const [count, total, squares] = moments.map((moment) => (bins ? dot(moment, bins) : sum(moment)));
    const mean = total / Math.max(count, 1e-9);
    const spread = (measure.high - measure.low) * Math.sqrt(Math.max(squares / Math.max(count, 1e-9) - mean * mean, 0));
    return Math.max(spread, 1e-6 * Math.max(-measure.low, measure.high)) || 1;
  }

  /** The features of a request without lassos. */
  describe({ masks, groupings }) {
    const features = [];
    let [filtered, involved] = [0, 0];
    this.counts.forEach(({ length: bins }, d) => {
      const mask = masks[d];
      const filters = mask !== undefined && mask.passing < bins;
      if (filters) {
        const share = mask.rows / this.rows;
        features.push(1, Math.log(share + 1e-6), Math.log((mask.passing + 1) / bins), Math.log1p(mask.edges));
      } else features.push(0, 0, 0, 0);
      const groups = groupings.find((grouping) => grouping.dimension === d)?.size ?? 1;
      features.push(Number(groups > 1), Math.log(groups));
      filtered += filters;
      involved += filters || groups > 1;
    });
    const grouped = groupings.filter((grouping) => grouping.size > 1).length;
    return [...features, filtered, grouped, involved, Math.min(involved, 2), Math.min(involved, 3)];
  }

  /** The features of an answer, and each group's error if its rows were drawn by chance. */
  assess(request, estimate, stat) {
    const behind = stat.measure === null ? "rows" : "count";
    const counts = estimate.expected[behind];
    const isCount = stat.op === behind;
    const spread = isCount ? 1 : this.spread(stat.measure, request.masks);
    const noise = counts.map((count, i) => {
      if (!estimate.possible[i]) return 0;
      if (isCount) return Math.sqrt(count + 1);
      const size = Math.abs(estimate.expected.mean[i]);
      if (stat.op === "sum") return Math.sqrt(count + 1) * Math.hypot(size, spread);
      return spread / Math.sqrt(count + 0.5) + size * Math.exp(-0.25 * Math.min(count, 200));
    });
    const keep = (values) => values.filter((_, i) => estimate.shown[behind][i] !== 0).sort();
    const [sortedCounts, sortedNoise] = [keep(counts), keep(noise)];
    const [kept, candidates, total] = [sortedCounts.length, sum(estimate.possible), sum(counts)];
    const [least, middle, most] = [0, kept >> 1, kept - 1].map((at) => (kept ? sortedCounts[at] : 0.25));
    const [typical, worst] = [kept >> 1, kept - 1].map((at) => (kept ? sortedNoise[at] : spread));
    const tallest = kept ? Math.max(largest(estimate.shown[stat.op]), 1e-3 * worst) : spread;
    const hidden = kept < candidates ? Math.max(total - sum(sortedCounts), 0) : 0;
    const sizes = [worst / tallest, worst / typical, tallest / spread, least, middle, most, total + 0.01];
    const features = [
      ...[...sizes, kept + 1, candidates - kept + 1, hidden + 1e-3].map(Math.log),
      ...[candidates > kept, stat.op === "mean", stat.op === "sum"].map(Number),
      ...this.stats.map((other) => Number(other === stat)),
      ...this.describe(request),
    ];
    return { features, noise };
  }
}

class Calibration {
  constructor({ meta, tensors }, dimensions, measures) {
    this.meta = meta;
    this.profile = new Profile(tensors, dimensions, measures);
    [this.low, this.high] = [decode(tensors.low), decode(tensors.high)];
    this.layers = Array.from({ length: meta.layers }, (_, i) => ({
      weights: decodeMatrix(tensors[`layer.${i}`]),
      biases: decode(tensors[`bias.${i}`]),
    }));
  }

  /** The margins and the bound of one op, such that `claims` of them hold together. */
  judge(request, estimate, op, claims) {
    // The count of a measure without NULLs is that of the rows.
    const known = this.profile.stats.findIndex((stat) => stat.op === op && stat.measure === request.stat.measure);
    const s = Math.max(known, 0);
    const { features, noise } = this.profile.assess(request, estimate, this.profile.stats[s]);
    let [bound, multiple] = [Infinity, Infinity];
    if (features.every((x, i) => Math.fround(x) >= this.low[i] && Math.fround(x) <= this.high[i])) {
      const joint = this.meta.joint[Math.min(claims, this.meta.joint.length) - 1];
      const foreseen = forward(this.layers, features);
      foreseen[0] += features[0];
      [bound, multiple] = foreseen.map((value, k) => {
        const { edges, shifts } = this.meta.corrections[s][k];
        const logarithm = value + shifts[edges.filter((edge) => edge <= value).length] + joint[k];
        return logarithm < 50 ? Math.exp(logarithm) : Infinity;
      });
    }
    if (bound >= GREATEST_ERROR || largest(estimate.shown[op]) === 0) bound = Infinity;
    return { bound: Math.max(bound, LEAST_ERROR), margins: noise.map((x) => (x > 0 ? x * multiple : 0)) };
  }
}
