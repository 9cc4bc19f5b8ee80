/* The hot loops, in the vector extensions of GCC and Clang.
 *
 * paths.c includes this file once for each instruction set, with VECTOR as the bytes in a register, TARGET as
 * the functions' attribute, and NAME() to tell the copies apart. */

#define INLINE static inline __attribute__((always_inline)) TARGET
#define EACH(count) _Pragma("GCC unroll 8") for (int v = 0; v < (count); v++)
#define VECTOR_OF(type, name, bytes) typedef type name __attribute__((vector_size(bytes), aligned(1), may_alias))

/* Call BODY(vectors) at offset `at`, over `bytes` rounded up to vectors, with as many as stay in registers. */
#define IN_REGISTERS(bytes, BODY)                           \
    size_t at = 0, left = ((bytes) + VECTOR - 1) / VECTOR;  \
    for (; left >= 8; left -= 8, at += 8 * VECTOR) BODY(8); \
    if (left & 4) { BODY(4); at += 4 * VECTOR; }            \
    if (left & 2) { BODY(2); at += 2 * VECTOR; }            \
    if (left & 1) BODY(1)

/* Declare `total` as the sum of `count` terms, in order. */
#define TOTAL(Lanes, vectors)                                             \
    Lanes total[vectors];                                                 \
    EACH(vectors) total[v] = ((const Lanes *)(arena + at + terms[0]))[v]; \
    for (int32_t k = 1; k < count; k++) {                                 \
        const Lanes *term = (const Lanes *)(arena + at + terms[k]);       \
        EACH(vectors) total[v] += term[v];                                \
    }

#define SUM(vectors)                                        \
    do {                                                    \
        TOTAL(Vector, vectors)                              \
        EACH(vectors) ((Vector *)(row + at))[v] = total[v]; \
    } while (0)

#define DEFINE_SUM(type)                                                                                     \
    INLINE void NAME(sum_##type)(char *row, const char *arena, const uint32_t *terms, int32_t count, size_t length) { \
        VECTOR_OF(type, Vector, VECTOR);                                                                     \
        IN_REGISTERS(length * sizeof(type), SUM);                                                            \
    }

DEFINE_SUM(uint16_t)
DEFINE_SUM(uint32_t)
DEFINE_SUM(uint64_t)
DEFINE_SUM(float)
DEFINE_SUM(double)

/* A 32-bit row = `before`, if any, + the sum of 16-bit terms, which must itself fit 16 bits. */
#define WIDEN(vectors)                                                          \
    do {                                                                        \
        TOTAL(Narrow, vectors)                                                  \
        EACH(vectors) {                                                         \
            union { Both both; Wide half[2]; } wide = {__builtin_convertvector(total[v], Both)}; \
            Wide low = wide.half[0], high = wide.half[1];                       \
            if (before) {                                                       \
                low += ((const Wide *)(before + 2 * at))[2 * v];                \
                high += ((const Wide *)(before + 2 * at))[2 * v + 1];           \
            }                                                                   \
            ((Wide *)(row + 2 * at))[2 * v] = low;                              \
            ((Wide *)(row + 2 * at))[2 * v + 1] = high;                         \
        }                                                                       \
    } while (0)

INLINE void NAME(widen)(char *row, const char *before, const char *arena, const uint32_t *terms, int32_t count,
                        size_t length) {
    VECTOR_OF(uint16_t, Narrow, VECTOR);
    VECTOR_OF(uint32_t, Wide, VECTOR);
    VECTOR_OF(uint32_t, Both, 2 * VECTOR);
    IN_REGISTERS(length * 2, WIDEN);
}

INLINE void NAME(sum_wide)(Type type, const Step *step, char *arena, const uint32_t *terms) {
    char *row = arena + step->place;
    if (type == F32) NAME(sum_float)(row, arena, terms, step->wide, step->length);
    else if (type == F64) NAME(sum_double)(row, arena, terms, step->wide, step->length);
    else if (size_of(type) == 8) NAME(sum_uint64_t)(row, arena, terms, step->wide, step->length);
    else {
        const char *before = step->wide ? arena + terms[0] : NULL;
        if (step->wide > 1 || !step->narrow) {
            NAME(sum_uint32_t)(row, arena, terms, step->wide, step->length);
            before = row;
        }
        for (int32_t done = 0; done < step->narrow; done += step->batch, before = row) {
            int32_t count = step->narrow - done < step->batch ? step->narrow - done : step->batch;
            NAME(widen)(row, before, arena, terms + step->wide + done, count, step->length);
        }
    }
}

#define ADD(type) \
    for (size_t i = 0; i < count; i++) ((type *)target)[i] = ((const type *)left)[i] + ((const type *)right)[i]

static TARGET void NAME(add)(Type type, char *target, const char *left, const char *right, size_t count) {
    if (type == F32) ADD(float);
    else if (type == F64) ADD(double);
    else if (size_of(type) == 8) ADD(uint64_t);
    else ADD(uint32_t);
}

#define CONVERT(from, to) \
    for (size_t i = 0; i < count; i++) ((to *)row)[i] = (to)((const from *)pixels)[i]

/* Copy pixels into the lanes that they are first summed in. */
INLINE void NAME(convert)(const Program *program, char *restrict row, const char *restrict pixels, size_t count) {
    if (program->pixel == program->sum) memcpy(row, pixels, count * size_of(program->sum));
    else if (program->pixel == U8) CONVERT(uint8_t, uint16_t);
    else if (program->pixel == I8) CONVERT(int8_t, int32_t);
    else if (program->pixel == U16) CONVERT(uint16_t, uint32_t);
    else if (program->pixel == I16) CONVERT(int16_t, int32_t);
    else if (program->pixel == U32) CONVERT(uint32_t, uint64_t);
    else CONVERT(int32_t, int64_t);
}

/* Fill a window from a row of the source, which beyond its ends repeats (wrap) or is zero. */
INLINE void NAME(load)(const Program *program, const Run *run, const Step *step, char *row, int64_t y) {
    const int64_t height = run->source.length;
    const size_t pixel = size_of(program->pixel), lane = program->pixel == U8 ? 2 : size_of(program->sum);
    const char *pixels = run->source.data + step->row * run->source.stride;
    const ptrdiff_t ahead = step->row + AHEAD < run->source.rows ? AHEAD * run->source.stride : 0;
    for (int64_t left = step->length, count; left > 0; left -= count, y += count, row += (size_t)count * lane) {
        if (run->wrap) y = modulo(y, height);
        count = y < 0 ? least(left, -y) : y < height ? least(left, height - y) : left;
        if (y < 0 || y >= height) {
            memset(row, 0, (size_t)count * lane);
            continue;
        }
        const char *first = pixels + (size_t)y * pixel;
        for (size_t at = 0; at < (size_t)count * pixel; at += LINE) __builtin_prefetch(first + ahead + at, 0, 2);
        NAME(convert)(program, row, first, (size_t)count);
    }
}

/* Put `left` elements into a row of the target, around it (wrap) or as far as it goes. */
INLINE void NAME(store)(Type type, const Run *run, const Step *step, const char *row, int64_t y, int64_t left) {
    const int64_t height = run->target.length;
    const size_t size = size_of(type);
    char *sums = run->target.data + step->row * run->target.stride;
    for (int64_t count; left > 0; left -= count, y += count, row += (size_t)count * size) {
        if (run->wrap) y = modulo(y, height);
        if (y >= height) return;
        count = least(left, y < 0 ? -y : height - y);
        if (y < 0) continue;
        char *first = sums + (size_t)y * size;
        if (run->accumulate) NAME(add)(type, first, first, row, (size_t)count);
        else memcpy(first, row, (size_t)count * size);
    }
}

static TARGET void NAME(run)(const Program *program, const Run *run, char *arena) {
    const Step *const end = program->steps + program->step_count;
    for (int64_t y = run->begin; y < run->end; y += program->strip) {
        /* Without wrapping, a sum whose pixels all lie at or beyond these positions is zero. */
        const int64_t bottom = run->wrap ? INT64_MIN : -y, top = run->wrap ? INT64_MAX : run->source.length - y;
        const uint32_t *terms = program->terms;
        for (const Step *step = program->steps; step < end; step++) {
            char *row = arena + step->place;
            if (step->action == LOAD) {
                NAME(load)(program, run, step, row, y + step->position);
            } else if (step->action == STORE) {
                int64_t count = least(step->length, run->end - y);
                NAME(store)(program->sum, run, step, row, y + step->position + run->offset, count);
            } else {
                const bool narrow = step->action == SUM_NARROW;
                if (step->high <= bottom || step->low >= top)
                    memset(row, 0, step->length * (narrow ? 2 : size_of(program->sum)));
                else if (narrow) NAME(sum_uint16_t)(row, arena, terms, step->narrow, step->length);
                else NAME(sum_wide)(program->sum, step, arena, terms);
                terms += step->wide + step->narrow;
            }
        }
    }
}

#undef VECTOR
#undef TARGET
#undef NAME
