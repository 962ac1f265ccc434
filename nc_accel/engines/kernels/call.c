#include "call.h"

PyObject *run(Kernel *kernel, Py_ssize_t expected, PyObject *const *arguments, Py_ssize_t given) {
    if (given != expected) return PyErr_Format(PyExc_TypeError, "%zd arguments are needed", expected);
    Call call;
    if (!(call.owned = PyList_New(0))) return NULL;
    PyObject *volatile result = NULL;
    if (!setjmp(call.failure)) result = Py_NewRef(kernel(&call, arguments));
    Py_DECREF(call.owned);
    return result;
}

_Noreturn void fail(Call *call, const char *message) {
    if (!PyErr_Occurred()) PyErr_SetString(PyExc_ValueError, message);
    longjmp(call->failure, 1);
}

PyObject *own(Call *call, void *object) {
    bool kept = object && PyList_Append(call->owned, object) == 0;
    Py_XDECREF(object);
    if (!kept) fail(call, "an object could not be made");
    return object;
}

void *scratch(Call *call, npy_intp count, npy_intp size) {
    if (count > PY_SSIZE_T_MAX / size) fail(call, "too much memory is needed");
    return memset(PyBytes_AS_STRING(own(call, PyBytes_FromStringAndSize(NULL, count * size))), 0, count * size);
}

PyObject *new_array(Call *call, int type, int axes, const npy_intp *shape) {
    PyObject *made = own(call, PyArray_SimpleNew(axes, shape, type));
    memset(data_of(made), 0, PyArray_NBYTES((PyArrayObject *)made));
    return made;
}

npy_intp natural(Call *call, PyObject *object) {
    npy_intp value = PyNumber_AsSsize_t(object, PyExc_OverflowError);
    if (value < 0) fail(call, "a size or a position is negative");
    return value;
}

double real(Call *call, PyObject *object) {
    double value = PyFloat_AsDouble(object);
    if (value == -1 && PyErr_Occurred()) fail(call, "a number is needed");
    return value;
}

PyObject *const *items(Call *call, PyObject *object, Py_ssize_t length) {
    if (!PyTuple_Check(object)) fail(call, "a tuple is needed");
    if (length != ANY && PyTuple_GET_SIZE(object) != length) fail(call, "a tuple has the wrong length");
    return PySequence_Fast_ITEMS(object);
}

const void *array(Call *call, PyObject *object, int type, int axes, npy_intp *shape) {
    if (!PyArray_Check(object)) fail(call, "an array is needed");
    PyArrayObject *found = (PyArrayObject *)object;
    if (PyArray_TYPE(found) != type || !PyArray_ISCARRAY_RO(found))
        found = (PyArrayObject *)own(call, PyArray_FROM_OTF(object, type, NPY_ARRAY_IN_ARRAY | NPY_ARRAY_FORCECAST));
    if (PyArray_NDIM(found) != axes) fail(call, "an array has the wrong number of axes");
    for (int axis = 0; axis < axes; axis++) {
        if (shape[axis] != ANY && shape[axis] != PyArray_DIM(found, axis)) fail(call, "an array has the wrong length");
        shape[axis] = PyArray_DIM(found, axis);
    }
    return PyArray_DATA(found);
}

const void *vector(Call *call, PyObject *object, int type, npy_intp length) {
    return array(call, object, type, 1, &length);
}

Indexes indexes(Call *call, PyObject *object, npy_intp length) {
    PyArrayObject *found = (PyArrayObject *)object;
    if (!PyArray_Check(object) || !PyArray_ISINTEGER(found)) fail(call, "an array of whole numbers is needed");
    const void *data = array(call, object, PyArray_TYPE(found), 1, &length);
    return (Indexes){data, length, (int)PyArray_ITEMSIZE(found)};
}
