/* The product network's arithmetic: `Embedding._slices` in embedding.py, and a chart of one dimension in product.py. */
#include "call.h"

/* Work of more multiplications than this lets other threads run meanwhile. */
#define LONG_WORK (1 << 22)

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
    float *vector; /* its group's */
} Slice;

typedef struct {
    Slice *slices;
    const float **rows; /* each row of a factor that the slices read */
    npy_intp count, used, rank;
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
            for (int r = 0; r < width; r++) \
                ((Vector *)(slice->vector + start))[r] += sum[r] * ((const Vector *)(slice->outer + start))[r]; \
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
    sum(work);
}

PyObject *sum_groups(Call *call, PyObject *const *arguments) {
    PyObject *const *layout = items(call, arguments[0], 8);
    Indexes order = indexes(call, layout[0], ANY);
    Indexes slice_of = indexes(call, layout[1], order.length), position_of = indexes(call, layout[2], order.length);
    const float *shares = vector(call, layout[3], NPY_FLOAT32, order.length);
    Indexes group_of = indexes(call, layout[4], ANY), row_of = indexes(call, layout[5], group_of.length);
    npy_intp outer_shape[] = {ANY, ANY};
    const float *outer = array(call, layout[6], NPY_FLOAT32, 2, outer_shape);
    npy_intp rank = outer_shape[1], inner_shape[] = {ANY, rank};
    const float *inner = array(call, layout[7], NPY_FLOAT32, 2, inner_shape);
    const float *mask = arguments[1] == Py_None ? NULL : vector(call, arguments[1], NPY_FLOAT32, order.length);
    npy_intp widest = natural(call, arguments[2]);

    /* Only what passes is listed. Bins come sorted by slice, and slices by group. */
    Bin *bins = scratch(call, order.length, sizeof(Bin)), *end = bins;
    Work work = {.rank = rank, .slices = scratch(call, group_of.length, sizeof(Slice))};
    work.rows = scratch(call, group_of.length + inner_shape[0], sizeof(float *));
    npy_bool *listed = scratch(call, inner_shape[0], 1);
    npy_intp *groups = scratch(call, group_of.length, sizeof(npy_intp)), distinct = 0, latest = -1;
    for (npy_intp at = 0; at < order.length; at++) {
        float weight = mask ? shares[at] * mask[index_at(call, order, at, order.length)] : shares[at];
        if (weight == 0) continue;
        npy_intp slice = index_at(call, slice_of, at, group_of.length);
        if (slice < latest) fail(call, "the bins are not sorted by slice");
        if (slice > latest) {
            const float *row = work.rows[work.used++] = outer + rank * index_at(call, row_of, slice, outer_shape[0]);
            groups[work.count] = index_at(call, group_of, slice, NPY_MAX_INTP);
            distinct += !work.count || groups[work.count] != groups[work.count - 1];
            work.slices[work.count++] = (Slice){.start = end, .outer = row};
            latest = slice;
        }
        npy_intp position = index_at(call, position_of, at, inner_shape[0]);
        if (!listed[position]) work.rows[work.used++] = inner + rank * position;
        listed[position] = true;
        *end++ = (Bin){inner + rank * position, weight};
        work.slices[work.count - 1].end = end;
    }

    PyObject *vectors = new_array(call, NPY_FLOAT32, 2, (npy_intp[]){distinct, rank});
    PyObject *owners = new_array(call, NPY_INTP, 1, &distinct);
    for (npy_intp at = 0, row = -1; at < work.count; at++) {
        row += !at || groups[at] != groups[at - 1];
        ((npy_intp *)data_of(owners))[row] = groups[at];
        work.slices[at].vector = (float *)data_of(vectors) + rank * row;
    }
    PyThreadState *thread = (end - bins) * rank > LONG_WORK ? PyEval_SaveThread() : NULL;
    sum_slices(work, widest);
    if (thread) PyEval_RestoreThread(thread);
    return own(call, PyTuple_Pack(2, vectors, owners));
}

static void multiply(float *restrict product, const float *restrict factor, npy_intp rank) {
    for (npy_intp r = 0; r < rank; r++) product[r] *= factor[r];
}

static void dot_rows(const float *rows, npy_intp count, npy_intp rank, const float *with, double *dots) {
    for (npy_intp at = 0; at < count; at++, rows += rank) {
        Four sum[4] = {0};
        npy_intp r = 0;
        for (; r + 16 <= rank; r += 16)
            for (int k = 0; k < 4; k++) sum[k] += ((const Four *)(rows + r))[k] * ((const Four *)(with + r))[k];
        double dot = 0;
        for (; r < rank; r++) dot += rows[r] * with[r];
        for (int k = 0; k < 16; k++) dot += sum[k / 4][k % 4];
        dots[at] = dot;
    }
}

PyObject *pool(Call *call, PyObject *const *arguments) {
    npy_intp shape[] = {ANY, ANY};
    const float *vectors = array(call, arguments[0], NPY_FLOAT32, 2, shape);
    npy_intp count = shape[0], rank = shape[1], size = natural(call, arguments[2]);
    Indexes groups = indexes(call, arguments[1], count);
    PyObject *const *factors = items(call, arguments[3], ANY);

    float *pooled = scratch(call, rank, sizeof(float));
    for (npy_intp r = 0; r < rank; r++) pooled[r] = 1;
    for (npy_intp at = 0; at < PyTuple_GET_SIZE(arguments[3]); at++)
        multiply(pooled, vector(call, factors[at], NPY_FLOAT32, rank), rank);
    double *dots = scratch(call, count, sizeof(double));
    PyThreadState *thread = count * rank > LONG_WORK ? PyEval_SaveThread() : NULL;
    dot_rows(vectors, count, rank, pooled, dots);
    if (thread) PyEval_RestoreThread(thread);

    PyObject *totals = new_array(call, NPY_FLOAT64, 1, &size);
    for (npy_intp at = 0; at < count; at++) ((double *)data_of(totals))[index_at(call, groups, at, size)] += dots[at];
    return totals;
}
