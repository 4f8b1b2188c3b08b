/* The compiled interface to varce.Accumulator, for C and C++ that is linked with Python.
 *
 * Call varce_import() once in each source file, holding the GIL. The functions that return a
 * status then need no GIL, may share an accumulator between threads, and leave it as it was
 * unless they return VARCE_OK.
 */
#ifndef VARCE_H
#define VARCE_H

#include <Python.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef struct varce_accumulator varce_accumulator;

enum {
    VARCE_OK = 0,
    VARCE_NOT_FINITE = 1,     /* a NaN or an infinity */
    VARCE_OUT_OF_RANGE = 2,   /* a spread too large or too small for doubles */
    VARCE_BAD_SIZE = 3,       /* an empty group, or more than 2^53 values in all */
    VARCE_BAD_ARGUMENT = 4,   /* a null pointer or a negative variance */
    VARCE_NO_MEMORY = 5,
    VARCE_CANNOT_MERGE = 6,   /* different methods, or a method that depends on order */
    VARCE_TOO_FEW_GROUPS = 7, /* fewer than two groups */
    VARCE_NO_REPLICATES = 8,  /* no group with two values */
    VARCE_NOT_IMPORTED = 9    /* varce_import() has not succeeded in this source file */
};

enum { VARCE_ANOVA = 0, VARCE_2TS = 1 };

/* Private. Entries are only ever appended, so that old binaries keep working. */
typedef struct {
    size_t size;
    int (*create)(int, varce_accumulator **);
    void (*destroy)(varce_accumulator *);
    int (*add_group)(varce_accumulator *, const double *, int64_t);
    int (*add_groups)(varce_accumulator *, const double *, const int64_t *, int64_t);
    int (*add_summary)(varce_accumulator *, int64_t, double, double);
    int (*merge)(varce_accumulator *, varce_accumulator *);
    int (*result)(varce_accumulator *, double *, double *, double *);
    varce_accumulator *(*from_python)(PyObject *);
    PyObject *(*to_python)(varce_accumulator *);
} varce_function_table;

static const varce_function_table *varce_table = NULL;

/* Needs the GIL. Returns 0, or -1 with a Python exception set. */
static inline int varce_import(void) {
    const varce_function_table *table =
        (const varce_function_table *)PyCapsule_Import("varce._core.function_table", 0);
    if (table == NULL) return -1;
    if (table->size < sizeof *table) {
        PyErr_SetString(PyExc_ImportError, "this code was compiled against a newer varce");
        return -1;
    }
    varce_table = table;
    return 0;
}

/* Stores a new accumulator in *out. Release it with varce_destroy. */
static inline int varce_create(int method, varce_accumulator **out) {
    return varce_table ? varce_table->create(method, out) : VARCE_NOT_IMPORTED;
}

static inline void varce_destroy(varce_accumulator *acc) {
    if (varce_table) varce_table->destroy(acc);
}

static inline int varce_add_group(varce_accumulator *acc, const double *values, int64_t size) {
    return varce_table ? varce_table->add_group(acc, values, size) : VARCE_NOT_IMPORTED;
}

/* The groups lie end to end in values. */
static inline int varce_add_groups(varce_accumulator *acc, const double *values,
                                   const int64_t *sizes, int64_t n_groups) {
    return varce_table ? varce_table->add_groups(acc, values, sizes, n_groups)
                       : VARCE_NOT_IMPORTED;
}

/* The variance has divisor size - 1, and is ignored when size is 1. */
static inline int varce_add_summary(varce_accumulator *acc, int64_t size, double mean,
                                    double variance) {
    return varce_table ? varce_table->add_summary(acc, size, mean, variance) : VARCE_NOT_IMPORTED;
}

/* Adds the groups of other to acc. */
static inline int varce_merge(varce_accumulator *acc, varce_accumulator *other) {
    return varce_table ? varce_table->merge(acc, other) : VARCE_NOT_IMPORTED;
}

static inline int varce_result(varce_accumulator *acc, double *between, double *within,
                               double *standard_error) {
    return varce_table ? varce_table->result(acc, between, within, standard_error)
                       : VARCE_NOT_IMPORTED;
}

static inline int varce_is_imported(void) {
    if (!varce_table) PyErr_SetString(PyExc_RuntimeError, "call varce_import() first");
    return varce_table != NULL;
}

/* Needs the GIL. The state inside a varce.Accumulator, valid while that object lives; do not
 * destroy it. NULL, with an exception set, for any other object. */
static inline varce_accumulator *varce_from_python(PyObject *accumulator) {
    return varce_is_imported() ? varce_table->from_python(accumulator) : NULL;
}

/* Needs the GIL. A new varce.Accumulator that holds a copy of acc, or NULL with an exception. */
static inline PyObject *varce_to_python(varce_accumulator *acc) {
    return varce_is_imported() ? varce_table->to_python(acc) : NULL;
}

#ifdef __cplusplus
}
#endif

#endif
