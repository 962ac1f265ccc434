// The product network, as in engines/product.py and engines/embedding.py.
//
// Every network has `predict(request)`, for a request as period.js makes it. It gives `rows`, and for a measure also
// `count` and `sum`, each with a value for every combination of the groupings' groups.
"use strict";

const FACTOR_UNIT = 2 ** 15;

/** A dimension with one axis: a vector for each bin. */
class TableEmbedding {
  constructor(dimension, [factor], shares) {
    this.table = Array.from(dimension.axes[0].codes, (code, bin) => factor[code].map((x) => x * shares[bin]));
    this.rank = factor[0].length;
    this.memo = new Memo(8);
  }

  /** [rank] The sum over the bins that pass. */
  filter(mask) {
    return this.memo.get(mask?.key, () => this.add(mask?.bins ?? this.table.map(() => 1)));
  }

  add(bins) {
    return addRows(bins, this.table, new Float64Array(this.rank));
  }

  /** [groups] Each group's vector times `pooled`. */
  project(mask, grouping, pooled) {
    const values = new Float64Array(grouping.size);
    dots(this.table, pooled).forEach((value, bin) => {
      if (!mask || mask.bins[bin]) values[grouping.ids[bin]] += value;
    });
    return values;
  }

  /** [groups][rank] */
  vectors(grouping) {
    return this.memo.get(grouping, () => {
      const vectors = Array.from({ length: grouping.size }, () => new Float64Array(this.rank));
      this.table.forEach((vector, bin) => addOne(vectors[grouping.ids[bin]], 1, vector));
      return vectors;
    });
  }
}

/** The bins of a dimension with several axes lie on a grid: the leading axes together by the last. This is a side. */
class GridSide {
  /** `codes` is [own axes][positions], and `shares` is [the other side's positions][own positions]. */
  constructor(axes, codes, factors, shares) {
    Object.assign(this, { axes, codes, shares });
    this.vectors = Array.from(codes[0], (_, at) =>
      factors.map((factor, a) => factor[codes[a][at]]).reduce((x, y) => multiply(x, y, new Float64Array(x.length))),
    );
    this.sums = new Memo(3);
  }

  passing(mask) {
    return tabulate(this.vectors.length, (at) =>
      this.axes.every((axis, a) => mask?.axes[axis]?.passes[this.codes[a][at]] ?? 1),
    );
  }

  /** [the other side's positions][rank] This side summed away. */
  summed(mask) {
    const rank = this.vectors[0].length;
    this.whole ??= this.shares.map((shares) => addRows(shares, this.vectors, new Float64Array(rank)));
    if (!this.axes.some((axis) => mask?.axes[axis])) return this.whole;
    return this.sums.get(this.axes.map((axis) => mask.axes[axis]?.key).join("/"), () => {
      // Where most positions pass, it is quicker to take the others from the whole.
      const passing = this.passing(mask);
      const most = sum(passing) > passing.length / 2 ? 1 : 0;
      return this.shares.map((shares, other) => {
        const weights = shares.map((share, at) => share * (passing[at] - most));
        return addRows(weights, this.vectors, most ? this.whole[other].slice() : new Float64Array(rank));
      });
    });
  }
}

class GridEmbedding {
  /** `plain` is the dimension's embedding without a measure. A side that no measure scales is shared with it. */
  constructor(dimension, factors, shares, plain) {
    const last = dimension.axes.length - 1;
    const leading = dimension.axes.slice(0, last);
    const [rows, codes, grid] = [new Map(), leading.map(() => []), []];
    shares.forEach((share, bin) => {
      const key = leading.map((axis) => axis.codes[bin]).join();
      if (!rows.has(key)) {
        rows.set(key, grid.push(new Float64Array(dimension.axes[last].size)) - 1);
        leading.forEach((axis, a) => codes[a].push(axis.codes[bin]));
      }
      grid[rows.get(key)][dimension.axes[last].codes[bin]] += share;
    });
    const positions = [...grid[0].keys()];
    const transposed = positions.map((at) => tabulate(grid.length, (row) => grid[row][at]));
    const side = (name, axes, codes, shares) =>
      axes.every((axis) => factors[axis] === plain?.factors[axis])
        ? plain[name]
        : new GridSide(
            axes,
            codes,
            axes.map((axis) => factors[axis]),
            shares,
          );
    this.factors = factors;
    this.lead = side("lead", [...leading.keys()], codes, transposed);
    this.last = side("last", [last], [positions], grid);
    this.memo = new Memo(8);
  }

  filter(mask) {
    return this.memo.get(mask?.key, () => {
      const [summed, total] = [this.last.summed(mask), new Float64Array(this.lead.vectors[0].length)];
      this.lead.passing(mask).forEach((passes, at) => passes && addProduct(this.lead.vectors[at], summed[at], total));
      return total;
    });
  }

  project(mask, grouping, pooled) {
    const [own, other] = this.last.axes.includes(grouping.axis) ? [this.last, this.lead] : [this.lead, this.last];
    const [summed, codes] = [other.summed(mask), own.codes[own.axes.indexOf(grouping.axis)]];
    const values = new Float64Array(grouping.size);
    own.passing(mask).forEach((passes, at) => {
      if (passes) values[grouping.byPosition[codes[at]]] += tripleDot(own.vectors[at], summed[at], pooled);
    });
    return values;
  }
}

class ProductNetwork {
  constructor({ tensors }, dimensions, measures) {
    Object.assign(this, { tensors, dimensions, measures });
    this.weights = decode(tensors.weights);
    this.owners = dimensions.flatMap((dimension, d) => dimension.axes.map(() => d));
    this.factors = this.owners.map((_, a) =>
      decodeMatrix(tensors[`factor.${a}`]).map((row) => row.map((x) => x / FACTOR_UNIT)),
    );
    this.plain = dimensions.map((_, d) => this.embed(d, this.factors));
    this.rows = [this.term(this.factors, 1)];
    this.measured = new Memo(2);
  }

  predict(request) {
    const rows = this.evaluate(this.rows, request);
    const name = request.stat.measure;
    if (name === null) return { rows };
    const terms = this.measured.get(name, () => this.termsOf(this.measures.findIndex((each) => each.name === name)));
    const count = terms.count ? this.evaluate(terms.count, request) : rows;
    return { rows, count, sum: this.evaluate(terms.sum, request) };
  }

  termsOf(m) {
    const { tensors } = this;
    const filled = this.factors.map((factor, a) => {
      const shares = tensors[`filled.${m}.${a}`] && decodeMatrix(tensors[`filled.${m}.${a}`]);
      return shares ? factor.map((row, at) => multiply(row, shares[at], row.slice())) : factor;
    });
    const unit = Math.max(-this.measures[m].low, this.measures[m].high) || 1;
    const count = filled.some((factor, a) => factor !== this.factors[a]) ? [this.term(filled, 1)] : null;
    const sum = filled.flatMap((factor, a) => {
      if (!tensors[`mean.${m}.${a}`]) return [];
      const [means, offsets] = [decode(tensors[`mean.${m}.${a}`]), decodeMatrix(tensors[`offset.${m}.${a}`])];
      const scaled = factor.map((row, at) => row.map((x, r) => x * (means[at] + offsets[at][r])));
      const like = (count ?? this.rows)[0];
      return [
        this.term(
          filled.map((each, b) => (b === a ? scaled : each)),
          unit,
          like,
        ),
      ];
    });
    return { count, sum };
  }

  /** The network with other factors. It shares the embeddings of `like` wherever they are the same. */
  term(factors, unit, like = { factors: this.factors, embeddings: this.plain }) {
    const differs = (d) => this.owners.some((owner, a) => owner === d && factors[a] !== like.factors[a]);
    const embeddings = like.embeddings.map((shared, d) => (differs(d) ? this.embed(d, factors, shared) : shared));
    return { factors, embeddings, weights: this.weights.map((weight) => weight * unit), lassos: new Memo(4) };
  }

  embed(d, factors, like) {
    const own = factors.filter((_, a) => this.owners[a] === d);
    const Embedding = own.length === 1 ? TableEmbedding : GridEmbedding;
    return new Embedding(this.dimensions[d], own, decode(this.tensors[`shares.${d}`]), like);
  }

  evaluate(terms, request) {
    // Terms that embed the grouped dimensions alike need only one product with them.
    const merged = [];
    for (const term of terms) {
      const grouped = request.groupings.map((grouping) => term.embeddings[grouping.dimension]);
      const pooled = this.pool(term, request);
      const alike = merged.find((each) => each.grouped.every((embedding, i) => embedding === grouped[i]));
      if (alike) addOne(alike.pooled, 1, pooled);
      else merged.push({ grouped, pooled });
    }
    const values = new Float64Array(request.size);
    for (const { grouped, pooled } of merged) addOne(values, 1, this.spread(pooled, grouped, request));
    return values;
  }

  /** [rank] The product over the dimensions that are not grouped. */
  pool(term, { masks, groupings, lassos }) {
    const pooled = term.weights.slice();
    const done = groupings.map((grouping) => grouping.dimension);
    for (const { key, dimensions, parts } of lassos) {
      const [across, up] = dimensions.map((d) => term.embeddings[d]);
      const add = (total, [x, y]) => addProduct(across.add(x.bins), up.add(y.bins), total);
      multiply(
        pooled,
        term.lassos.get(key, () => parts.reduce(add, new Float64Array(pooled.length))),
        pooled,
      );
      done.push(...dimensions);
    }
    term.embeddings.forEach((embedding, d) => done.includes(d) || multiply(pooled, embedding.filter(masks[d]), pooled));
    return pooled;
  }

  spread(pooled, grouped, { masks, groupings, size }) {
    if (groupings.length === 0) return Float64Array.of(sum(pooled));
    if (groupings.length === 1) return grouped[0].project(masks[groupings[0].dimension], groupings[0], pooled);
    // A map, whose own dimensions are never filtered.
    const [across, up] = grouped.map((embedding, i) => embedding.vectors(groupings[i]));
    const [values, scratch] = [new Float64Array(size), new Float64Array(pooled.length)];
    across.forEach((vector, x) => values.set(dots(up, multiply(vector, pooled, scratch)), x * up.length));
    return values;
  }
}
