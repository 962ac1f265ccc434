// The Learned Visualization Index, as in engines/lvi/. Its own views, which the template declares, are called tables
// here, to tell them from the page's.
"use strict";

const MAX_VALUES = 2 ** 22;

/** One stat of a table, with a network for each feature. */
class FeatureSet {
  constructor(meta, tensorOf, dimensions) {
    Object.assign(this, { meta, op: meta.stat[0], measure: meta.stat[1] });
    [this.errors, this.offsets, this.scales] = ["errors", "offsets", "scales"].map((name) => decode(tensorOf(name)));
    const corrections = decode(tensorOf("corrections"));
    this.corrections = new Map(Array.from(decode(tensorOf("misses")), (place, i) => [place, corrections[i]]));
    this.shape = dimensions.map((_, i) => tensorOf(`input.${i}`).shape[1]);
    // [features][rows][columns], as parts of one array.
    const stacked = (name) => {
      const [numbers, [features, ...shape]] = [decode(tensorOf(name)), tensorOf(name).shape];
      const [rows, width] = shape.length === 2 ? shape : [1, shape[0]];
      const row = (at) => numbers.subarray(at * width, (at + 1) * width);
      return Array.from({ length: features }, (_, f) => Array.from({ length: rows }, (_, r) => row(f * rows + r)));
    };
    this.inputs = dimensions.map((_, i) => stacked(`input.${i}`));
    const layers = Array.from({ length: meta.layers }, (_, i) => [stacked(`weights.${i}`), stacked(`biases.${i}`)]);
    this.layers = Array.from(this.errors, (_, f) => layers.map(([w, b]) => ({ weights: w[f], biases: b[f][0] })));
    this.entries = new Memo(Math.ceil(MAX_VALUES / this.errors.length / 4));
  }

  /** [features] The values at these bins of the selected dimensions. */
  lookUp(bins) {
    const entry = bins.reduce((outer, bin, i) => outer * this.shape[i] + bin, 0);
    const features = this.errors.length;
    return this.entries.get(entry, () =>
      tabulate(features, (f) => this.corrections.get(entry * features + f) ?? this.evaluate(bins, f)),
    );
  }

  evaluate(bins, f) {
    const rows = bins.map((bin, i) => this.inputs[i][f][bin]);
    let inputs;
    if (this.meta.input === "one-hot") {
      inputs = rows.reduce((total, row) => addOne(total, 1, row), new Float64Array(rows[0].length));
      if (this.meta.layers) rectify(inputs);
    } else inputs = Float64Array.from(rows.flatMap((row) => [...row]));
    const outputs = forward(this.layers[f], inputs);
    const level = this.meta.head === "classifier" ? outputs.indexOf(greatest(outputs)) : outputs[0];
    const value = this.offsets[f] + this.scales[f] * level;
    return this.op === "sum" ? value : roundToEven(value);
  }
}

/** A request as a weighted sum of a table's entries and features. */
class Reading {
  constructor(table, request) {
    this.size = request.size;
    const features = table.sets[0].errors.length;
    // Each corner is a bin of every selected dimension, a sign, and a place in the answer.
    this.corners = [{ bins: [], sign: 1, place: 0 }];
    table.select.forEach((d, i) => {
      const { grouping, stride } = groupingOf(request, d);
      const own = cornersOf(table.sets[0].shape[i], request.masks[d], grouping, table.summed);
      if (this.corners.length * own.length * features > MAX_VALUES) {
        throw new Unanswerable(`it needs too many entries of the view ${table.name}`);
      }
      this.corners = this.corners.flatMap(({ bins, sign, place }) =>
        own.map((each) => ({ bins: [...bins, each.bin], sign: sign * each.sign, place: place + each.group * stride })),
      );
    });
    [this.passes, this.places] = [new Uint8Array(features).fill(1), new Int32Array(features)];
    table.by.forEach((d, i) => {
      const { grouping, stride } = groupingOf(request, d);
      table.features[i].forEach((bin, f) => {
        if (request.masks[d]) this.passes[f] &= request.masks[d].bins[bin];
        if (grouping) this.places[f] += grouping.ids[bin] * stride;
      });
    });
  }

  values(set) {
    return this.addUp((corner) => [corner.sign, set.lookUp(corner.bins)]);
  }

  /** As if every corner were as wrong as it can be, each in the worst direction. */
  deviations(set) {
    return this.addUp(() => [1, set.errors]);
  }

  addUp(termOf) {
    const totals = new Float64Array(this.size);
    for (const corner of this.corners) {
      const [sign, values] = termOf(corner);
      for (let f = 0; f < values.length; f++)
        totals[corner.place + this.places[f]] += sign * this.passes[f] * values[f];
    }
    return totals;
  }
}

/** In a summed table, each run of a group's passing bins is its last entry less the one before its first. */
function cornersOf(size, mask, grouping, summed) {
  const groupOf = (bin) => (bin < 0 || bin >= size || (mask && !mask.bins[bin]) ? null : (grouping?.ids[bin] ?? 0));
  const corners = [];
  for (let bin = 0; bin < size; bin++) {
    const group = groupOf(bin);
    if (group === null) continue;
    if (!summed || groupOf(bin + 1) !== group) corners.push({ bin, sign: 1, group });
    if (summed && bin > 0 && groupOf(bin - 1) !== group) corners.push({ bin: bin - 1, sign: -1, group });
  }
  return corners;
}

class LviNetwork {
  constructor({ meta, tensors }, dimensions, measures) {
    Object.assign(this, { dimensions, measures });
    this.tables = meta.views.map((view, v) => ({
      ...view,
      features: decodeMatrix(tensors[`${v}.features`]),
      sets: view.sets.map((own, s) => new FeatureSet(own, (name) => tensors[`${v}.${s}.${name}`], view.select)),
    }));
  }

  predict(request) {
    return addRectangles(request, (rectangle) => this.read(rectangle, "values"));
  }

  /** The most by which each value of `predict` can be wrong. */
  deviations(request) {
    return addRectangles(request, (rectangle) => this.read(rectangle, "deviations"));
  }

  /** From the table that answers with the least deviation. */
  read(request, what) {
    const measure = this.measures.find((each) => each.name === request.stat.measure);
    const sources = { rows: "rows", ...(measure && { count: measure.nullable ? "count" : "rows", sum: "sum" }) };
    const isFiltered = (d) => request.masks[d]?.bins.includes(0);
    const used = [...this.dimensions.keys()].filter((d) => isFiltered(d) || groupingOf(request, d).grouping);
    const names = [...used.map((d) => this.dimensions[d].name), ...(measure ? [measure.name] : [])];
    let refusal = new Unanswerable(`no view has ${names.join(", ")} together; declare one in the template`);
    let best = null;
    for (const table of this.tables) {
      const setOf = (op) => table.sets.find((set) => set.op === op && (op === "rows" || set.measure === measure.name));
      const sets = [...new Set(Object.values(sources))].map(setOf);
      if (sets.includes(undefined) || !used.every((d) => table.select.includes(d) || table.by.includes(d))) continue;
      try {
        const reading = new Reading(table, request);
        const worst = sets.map((set) => greatest(reading.deviations(set))).sort((a, b) => b - a);
        const differs = best && worst.findIndex((deviation, i) => deviation !== best.worst[i]);
        if (!best || worst[differs] < best.worst[differs]) best = { reading, setOf, worst };
      } catch (error) {
        if (!(error instanceof Unanswerable)) throw error;
        refusal = error;
      }
    }
    if (!best) throw refusal;
    return Object.fromEntries(Object.entries(sources).map(([op, from]) => [op, best.reading[what](best.setOf(from))]));
  }
}
