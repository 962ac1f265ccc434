/* What the kernels share: checked arguments, scratch memory, and a way to fail.
 *
 * A kernel keeps no state and frees nothing. Whatever it makes belongs to its Call, and any helper here that finds a
 * fault leaves the kernel at once with a Python exception. Every length and every index is checked before it is used.
 */
#ifndef NC_ACCEL_CALL_H
#define NC_ACCEL_CALL_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <math.h>
#include <setjmp.h>
#include <stdbool.h>

#define NPY_NO_DEPRECATED_API NPY_2_0_API_VERSION
#define PY_ARRAY_UNIQUE_SYMBOL nc_accel_numpy
#ifndef IMPORTS_NUMPY
#define NO_IMPORT_ARRAY
#endif
#include <numpy/arrayobject.h>

/* In place of a length. */
#define ANY (-1)

typedef struct {
    PyObject *owned; /* a list */
    jmp_buf failure;
} Call;

/* Its result is borrowed from the call. */
typedef PyObject *Kernel(Call *call, PyObject *const *arguments);

/* Whole numbers of any width, since stored ids are as narrow as they can be. */
typedef struct {
    const void *data;
    npy_intp length;
    int width;
} Indexes;

PyObject *run(Kernel *kernel, Py_ssize_t expected, PyObject *const *arguments, Py_ssize_t given);
_Noreturn void fail(Call *call, const char *message);

/* Hands a new reference to the call; fails on NULL. */
PyObject *own(Call *call, void *object);
/* Both are filled with zeros. */
void *scratch(Call *call, npy_intp count, npy_intp size);
PyObject *new_array(Call *call, int type, int axes, const npy_intp *shape);

npy_intp natural(Call *call, PyObject *object);
double real(Call *call, PyObject *object);
/* The items of a tuple. */
PyObject *const *items(Call *call, PyObject *object, Py_ssize_t length);
/* The data of an array, contiguous and of that type. A shape's ANY is replaced by what was found. */
const void *array(Call *call, PyObject *object, int type, int axes, npy_intp *shape);
const void *vector(Call *call, PyObject *object, int type, npy_intp length);
Indexes indexes(Call *call, PyObject *object, npy_intp length);

static inline void *data_of(PyObject *made) { return PyArray_DATA((PyArrayObject *)made); }

static inline npy_intp index_at(Call *call, Indexes from, npy_intp at, npy_intp limit) {
    npy_int64 value = from.width == 1   ? ((const npy_uint8 *)from.data)[at]
                      : from.width == 2 ? ((const npy_uint16 *)from.data)[at]
                      : from.width == 4 ? ((const npy_uint32 *)from.data)[at]
                                        : ((const npy_int64 *)from.data)[at];
    if (value < 0 || value >= limit) fail(call, "an index is out of range");
    return value;
}

Kernel sum_groups, chart, possible, split_dimensions, share_out, describe_filter, assess, foresee;

#endif
