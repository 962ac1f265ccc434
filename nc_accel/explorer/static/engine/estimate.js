// A prediction made fit to show, as in engines/estimate.py; a guarantee's margins and the sum of periods, as in
// engines/period.py. An estimate has `expected`, `shown`, `margins` and `bounds`, each by op: rows, count, mean or sum.
"use strict";

function settle(prediction, possible, measure) {
  let rows = prediction.rows.map((x) => Math.max(x, 0));
  if (possible.includes(0)) {
    // The rows of vetoed groups go to the others, so that the groups still add up to their total.
    const scale = sum(rows) / Math.max(sum(rows.map((x, i) => x * possible[i])), 1e-30);
    rows = rows.map((x, i) => x * possible[i] * scale);
  }
  const expected = { rows };
  if (measure) {
    const counts = prediction.count.map((x) => Math.max(x, 1e-30));
    const filled = (i) => Math.min(counts[i] / Math.max(prediction.rows[i], 1e-30), 1);
    expected.count = measure.nullable ? rows.map((x, i) => x * filled(i)) : rows;
    expected.mean = prediction.sum.map((x, i) => Math.min(Math.max(x / counts[i], measure.low), measure.high));
  }
  return estimateOf(expected, possible);
}

/** Whole counts, and sums that give the means when divided by them. */
function estimateOf(expected, possible) {
  const shown = { rows: expected.rows.map(roundToEven) };
  if (expected.count) {
    shown.count = expected.count.map(roundToEven);
    shown.mean = expected.mean.map((mean, i) => (shown.count[i] ? mean : 0));
    shown.sum = shown.mean.map((mean, i) => mean * shown.count[i]);
  }
  return { expected, shown, possible, margins: {}, bounds: {} };
}

function roundToEven(x) {
  const rounded = Math.round(x);
  return rounded - x === 0.5 && rounded % 2 ? rounded - 1 : rounded;
}

/** The answer where it is certain that no row passes. */
function nothing(size, op) {
  const zeros = new Float64Array(size);
  return { ...estimateOf({ rows: zeros, count: zeros, mean: zeros }), margins: { [op]: zeros }, bounds: { [op]: 0 } };
}

/** The error bound, given the largest absolute error and the least that the tallest true bar can be. */
function boundFrom(worst, tallest) {
  if (worst === 0) return 0;
  return tallest > 0 ? worst / tallest : Infinity;
}

/** Margins and bounds from a network's own guarantee. */
function guarantee(estimate, ops, prediction, deviations) {
  const marginsOf = (op) =>
    estimate.shown[op].map((x, i) => (estimate.possible[i] ? deviations[op][i] + Math.abs(x - prediction[op][i]) : 0));
  for (const op of ops) {
    const shown = estimate.shown[op];
    let margins = marginsOf(op === "mean" ? "sum" : op);
    if (op === "mean") {
      const counts = marginsOf("count");
      margins = margins.map((margin, i) => {
        const [fewest, size] = [estimate.shown.count[i] - counts[i], Math.abs(shown[i])];
        // A group that may be empty counts as 0; one that is not has a row at least.
        return Math.max((margin + size * counts[i]) / Math.max(fewest, 1), fewest <= 0 ? size : 0);
      });
    }
    estimate.margins[op] = margins;
    estimate.bounds[op] = boundFrom(greatest(margins), greatest(shown.map((x, i) => Math.abs(x) - margins[i])));
  }
}

/** The periods' sum. Their margins add, as if all erred the same way. */
function addPeriods(parts, op, possible) {
  const total = (valueOf) => tabulate(possible.length, (i) => sum(parts.map((part) => valueOf(part, i))));
  const expected = { rows: total((part, i) => part.expected.rows[i]) };
  if (op !== "rows") {
    expected.count = total((part, i) => part.expected.count[i]);
    const sums = total((part, i) => part.expected.mean[i] * part.expected.count[i]);
    expected.mean = sums.map((x, i) => x / Math.max(expected.count[i], 1e-30));
  }
  const estimate = estimateOf(expected, possible);
  const shown = estimate.shown[op];
  let margins, worst;
  if (op === "mean") {
    margins = shown.map((mean, i) => marginOfMean(mean, parts, i));
    worst = greatest(margins);
  } else {
    const rounding = total((part, i) => part.shown[op][i]).map((x, i) => Math.abs(shown[i] - x));
    margins = addOne(
      total((part, i) => part.margins[op][i]),
      1,
      rounding,
    );
    const errors = parts.map((part) => Math.min(absoluteError(part, op), greatest(part.margins[op])));
    worst = Math.min(greatest(margins), greatest(rounding) + sum(errors));
  }
  const tallest = greatest(
    shown.map((x, i) => Math.abs(x) - margins[i]),
    largest(shown) - worst,
  );
  estimate.margins[op] = margins;
  estimate.bounds[op] = boundFrom(worst, tallest);
  return estimate;
}

function absoluteError({ bounds, shown }, op) {
  return bounds[op] >= 1 ? Infinity : (bounds[op] / (1 - bounds[op])) * largest(shown[op]);
}

function marginOfMean(mean, parts, i) {
  let [fewest, errors, rounding, between] = [0, 0, 0, 0];
  for (const { shown, margins } of parts) {
    const apart = shown.mean[i] - mean;
    fewest += Math.max(shown.count[i] - margins.count[i], 0);
    errors += (shown.count[i] + margins.count[i]) * margins.mean[i] + margins.count[i] * Math.abs(apart);
    rounding += shown.count[i] * apart;
    if (margins.count[i] > 0) between = Math.max(between, Math.abs(apart) + margins.mean[i]);
  }
  if (fewest > 0) return Math.min((errors + Math.abs(rounding)) / Math.max(fewest, 1e-9), between);
  return Math.max(between, Math.abs(mean));
}
