/* The product network's arithmetic: `Embedding._slices` and `Embedding.chart` in embedding.py. */
#include "call.h"

/* Work of more multiplications than this lets other threads run meanwhile. */
#define LONG_WORK (1 << 22)
/* The floats in the widest vector. */
#define LANES 16

typedef float Four __attribute__((vector_size(16), aligned(4), may_alias));
typedef float Eight __attribute__((vector_size(32), aligned(4), may_alias));
typedef float Sixteen __attribute__((vector_size(64), aligned(4), may_alias));

typedef struct {
    const float *inner;
    float weight;
} Bin;

typedef struct {
    const Bin *start, *end;
    const float *outer;
    npy_intp group;
    float *result; /* without pools, its group's [rank]; with them, its own [pools, LANES] */
} Slice;

typedef struct {
    Slice *slices;
    const float **rows; /* each row of a factor that the slices read */
    const float *pooled; /* [pools, rank] */
    npy_intp count, used, bins, rank, pools;
} Work;

/* The rows lie too far apart for the processor to foresee them, and waiting for them would take most of the time. */
static inline void fetch(Work work, npy_intp start, npy_intp length) {
    for (npy_intp at = 0; start + length <= work.rank && at < work.used; at++)
        for (npy_intp r = 0; r < length; r += 16) __builtin_prefetch(work.rows[at] + start + r);
}

/* From the component `start` on, in blocks of `width` vectors, whose sums stay in registers. */
#define SUM_BLOCKS(Vector, width) \
    for (npy_intp block = width * sizeof(Vector) / sizeof(float); start + block <= work.rank; start += block) { \
        if (width > 1) fetch(work, start + block, block); \
        for (const Slice *slice = work.slices; slice < work.slices + work.count; slice++) { \
            Vector sum[width] = {0}; \
            for (const Bin *bin = slice->start; bin < slice->end; bin++) \
                for (int r = 0; r < width; r++) sum[r] += bin->weight * ((const Vector *)(bin->inner + start))[r]; \
            for (int r = 0; r < width; r++) sum[r] *= ((const Vector *)(slice->outer + start))[r]; \
            if (!work.pooled) \
                for (int r = 0; r < width; r++) ((Vector *)(slice->result + start))[r] += sum[r]; \
            for (npy_intp pool = 0; pool < work.pools; pool++) { \
                const Vector *pooled = (const Vector *)(work.pooled + pool * work.rank + start); \
                Vector dot = {0}; \
                for (int r = 0; r < width; r++) dot += sum[r] * pooled[r]; \
                *(Vector *)(slice->result + pool * LANES) += dot; \
            } \
        } \
    }

/* A vector wider than the processor's own is very slow, so there is a function for each width. */
#define SUM_SLICES(name, Vector) \
    static void name(Work work) { \
        npy_intp start = 0; \
        SUM_BLOCKS(Vector, 8) SUM_BLOCKS(Vector, 1) SUM_BLOCKS(float, 1) \
    }

SUM_SLICES(sum_by_four, Four)
#ifdef __x86_64__
__attribute__((target("fma"))) SUM_SLICES(sum_by_eight, Eight)
__attribute__((target("avx512f"))) SUM_SLICES(sum_by_sixteen, Sixteen)
#endif

static void sum_slices(Work work, npy_intp widest) {
    void (*sum)(Work) = sum_by_four;
#ifdef __x86_64__
    if (widest >= 8 && __builtin_cpu_supports("fma")) sum = sum_by_eight;
    if (widest >= 16 && __builtin_cpu_supports("avx512f")) sum = sum_by_sixteen;
#endif
    PyThreadState *thread = work.bins * work.rank > LONG_WORK ? PyEval_SaveThread() : NULL;
    sum(work);
    if (thread) PyEval_RestoreThread(thread);
}

/* The bins and slices that pass. Bins come sorted by slice, and slices by group. */
static Work list_work(Call *call, PyObject *laid_out, PyObject *passing, npy_intp groups) {
    PyObject *const *layout = items(call, laid_out, 8);
    Indexes order = indexes(call, layout[0], ANY);
    Indexes slice_of = indexes(call, layout[1], order.length), position_of = indexes(call, layout[2], order.length);
    const float *shares = vector(call, layout[3], NPY_FLOAT32, order.length);
    Indexes group_of = indexes(call, layout[4], ANY), row_of = indexes(call, layout[5], group_of.length);
    npy_intp outer_shape[] = {ANY, ANY};
    const float *outer = array(call, layout[6], NPY_FLOAT32, 2, outer_shape);
    npy_intp rank = outer_shape[1], inner_shape[] = {ANY, rank};
    const float *inner = array(call, layout[7], NPY_FLOAT32, 2, inner_shape);
    const float *mask = passing == Py_None ? NULL : vector(call, passing, NPY_FLOAT32, order.length);

    Bin *bins = scratch(call, order.length, sizeof(Bin));
    Work work = {.rank = rank, .slices = scratch(call, group_of.length, sizeof(Slice))};
    work.rows = scratch(call, group_of.length + inner_shape[0], sizeof(float *));
    npy_bool *listed = scratch(call, inner_shape[0], 1);
    for (npy_intp at = 0, latest = -1; at < order.length; at++) {
        float weight = mask ? shares[at] * mask[index_at(call, order, at, order.length)] : shares[at];
        if (weight == 0) continue;
        npy_intp slice = index_at(call, slice_of, at, group_of.length);
        if (slice < latest) fail(call, "the bins are not sorted by slice");
        if (slice > latest) {
            const float *row = work.rows[work.used++] = outer + rank * index_at(call, row_of, slice, outer_shape[0]);
            npy_intp group = index_at(call, group_of, slice, groups);
            work.slices[work.count++] = (Slice){.start = bins + work.bins, .outer = row, .group = group};
            latest = slice;
        }
        npy_intp position = index_at(call, position_of, at, inner_shape[0]);
        if (!listed[position]) work.rows[work.used++] = inner + rank * position;
        listed[position] = true;
        bins[work.bins++] = (Bin){inner + rank * position, weight};
        work.slices[work.count - 1].end = bins + work.bins;
    }
    return work;
}

static bool starts_group(Work work, npy_intp at) { return !at || work.slices[at].group != work.slices[at - 1].group; }

PyObject *sum_groups(Call *call, PyObject *const *arguments) {
    Work work = list_work(call, arguments[0], arguments[1], NPY_MAX_INTP);
    npy_intp distinct = 0;
    for (npy_intp at = 0; at < work.count; at++) distinct += starts_group(work, at);
    PyObject *vectors = new_array(call, NPY_FLOAT32, 2, (npy_intp[]){distinct, work.rank});
    PyObject *owners = new_array(call, NPY_INTP, 1, &distinct);
    for (npy_intp at = 0, row = -1; at < work.count; at++) {
        row += starts_group(work, at);
        ((npy_intp *)data_of(owners))[row] = work.slices[at].group;
        work.slices[at].result = (float *)data_of(vectors) + work.rank * row;
    }
    sum_slices(work, natural(call, arguments[2]));
    return own(call, PyTuple_Pack(2, vectors, owners));
}

static void multiply(float *restrict product, const float *restrict factor, npy_intp rank) {
    for (npy_intp r = 0; r < rank; r++) product[r] *= factor[r];
}

/* [pools, rank] The product of each pool's factors. */
static const float *pool_factors(Call *call, PyObject *const *pools, npy_intp count, npy_intp rank) {
    float *pooled = data_of(new_array(call, NPY_FLOAT32, 2, (npy_intp[]){count, rank}));
    for (npy_intp r = 0; r < count * rank; r++) pooled[r] = 1;
    for (npy_intp pool = 0; pool < count; pool++) {
        PyObject *const *factors = items(call, pools[pool], ANY);
        for (npy_intp at = 0; at < PyTuple_GET_SIZE(pools[pool]); at++)
            multiply(pooled + pool * rank, vector(call, factors[at], NPY_FLOAT32, rank), rank);
    }
    return pooled;
}

PyObject *chart(Call *call, PyObject *const *arguments) {
    npy_intp size = natural(call, arguments[2]);
    Work work = list_work(call, arguments[0], arguments[1], size);
    PyObject *const *pools = items(call, arguments[3], ANY);
    work.pools = PyTuple_GET_SIZE(arguments[3]);
    work.pooled = pool_factors(call, pools, work.pools, work.rank);
    float *lanes = scratch(call, work.count * work.pools, LANES * sizeof(float));
    for (npy_intp at = 0; at < work.count; at++) work.slices[at].result = lanes + at * work.pools * LANES;
    sum_slices(work, natural(call, arguments[4]));

    PyObject *result = new_array(call, NPY_FLOAT64, 2, (npy_intp[]){work.pools, size});
    double *totals = data_of(result);
    for (npy_intp at = 0; at < work.count; at++)
        for (npy_intp pool = 0; pool < work.pools; pool++) {
            double total = 0;
            for (int lane = 0; lane < LANES; lane++) total += *lanes++;
            totals[pool * size + work.slices[at].group] += total;
        }
    return result;
}
