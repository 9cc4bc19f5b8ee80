/* The kernel's interface. Only module.c knows of Python, and it checks every size before it calls these. */
#ifndef FHT2SP_KERNEL_H
#define FHT2SP_KERNEL_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { LINE = 64 };           /* bytes in a cache line: rows start on one and are summed in whole ones */
enum { NARROW_PIXELS = 257 }; /* 8-bit pixels whose sum fits 16 bits */
enum { FAR = 1 << 28 };       /* no position or count may reach this, so sums of a few cannot overflow */

/* Integer sums wrap around, so signed ones share the unsigned lanes of their size. */
typedef enum { U8, I8, U16, I16, U32, I32, U64, I64, F32, F64, TYPES } Type;

static inline size_t size_of(Type type) { return type == F32 ? 4 : type == F64 ? 8 : (size_t)1 << type / 2; }

/* A two-dimensional array whose rows are contiguous. */
typedef struct {
    char *data;
    ptrdiff_t stride;
    int64_t rows, length;
} Rows;

/* As in plan.py. */
typedef struct {
    int32_t inputs, instructions, terms, output_count;
    const int32_t *firsts, *sources, *shifts, *order, *outputs, *skews;
} Plan;

typedef enum { LOAD, SUM_NARROW, SUM_WIDE, STORE } Action;

/* One step on a strip. Places are byte offsets in the arena, and positions are relative to the strip. */
typedef struct {
    uint32_t place, length; /* the part of the row that the strip needs, and its number of elements */
    uint16_t action, batch; /* batch: how many narrow terms can be added up before they are widened */
    union {
        struct { int32_t row, position; };               /* LOAD and STORE: in the source or the target */
        struct { int32_t low, high, wide, narrow; };     /* sums: positions of the pixels; numbers of terms */
    };
} Step;

/* A plan laid out for strips of one length and for one pair of types. */
typedef struct {
    Type pixel, sum;
    int32_t strip, inputs, outputs;
    int32_t low, high; /* an output at y + skew takes no pixel outside y + low .. y + high */
    size_t step_count, term_count, arena_bytes, loaded_bytes;
    Step *steps;
    uint32_t *terms; /* the places of each sum's terms, the wide ones first */
} Program;

/* Strips cover the source's positions begin..end-1. Position y is element y + offset of the target. */
typedef struct {
    Rows source, target;
    int64_t begin, end, offset;
    bool wrap, accumulate;
} Run;

/* The loops, built once for each instruction set. */
typedef struct {
    const char *name;
    void (*run)(const Program *program, const Run *run, char *arena);
    void (*add)(Type type, char *target, const char *left, const char *right, size_t count);
} Path;

/* Returns NULL, or what is wrong with the plan. `program` comes with its types and its strip. */
const char *lay_out(const Plan *plan, Program *program);
void free_program(Program *program);
extern const char OUT_OF_MEMORY[];

/* The paths that this processor can run, the fastest first; returns their number, at most 3. */
int find_paths(const Path *paths[]);

void transpose(Rows source, Rows target, size_t item_size);

#endif
