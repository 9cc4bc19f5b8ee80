/* Build the loops for each instruction set, and find out at run time which ones this processor has. */
#include <string.h>

#include "kernel.h"

enum { AHEAD = 8 }; /* rows of the source and target are fetched this far ahead: too far apart for the hardware to guess */

enum { PAIR = 64 }; /* elements in two vectors, at most: sums begin at a multiple, and run on by less */
enum { MANY_TERMS = 5 }; /* from which they are likely to come from L2, and not to have just been made */

typedef void Sum(size_t begin, size_t end, char *arena, const uint32_t *terms, const Step *step);

#define INLINE static inline __attribute__((always_inline)) TARGET
#define EACH(count) UNROLLED for (int v = 0; v < (count); v++)
#define OPAQUE(pointer) __asm__("" : "+r"(pointer)) /* or GCC gives each offset from it a register of its own */
#define VECTOR_OF(type, name, bytes) typedef type name __attribute__((vector_size(bytes), aligned(1), may_alias))

/* Call `part` on the bytes begin..end-1, rounded up to pairs of vectors, with at most `most` vectors at a time.
 * Each call goes through all the terms, so the parts are few and about equal. */
#define IN_PARTS(part, most, begin, end)                                                      \
    for (size_t at = (begin), pairs; at < (end); at += pairs * 2 * VECTOR) {                  \
        const size_t left = ((end) - at + 2 * VECTOR - 1) / (2 * VECTOR), full = (most) / 2;  \
        pairs = left <= full ? left : left < 2 * full ? (left + 1) / 2 : full;                \
        switch (pairs) {                                                                      \
            PART(part, most, 1) PART(part, most, 2) PART(part, most, 3) PART(part, most, 4)   \
            PART(part, most, 5) PART(part, most, 6) PART(part, most, 7) PART(part, most, 8)   \
        }                                                                                     \
    }
#define PART(part, most, pairs) \
    case pairs: if (2 * pairs <= (most)) part(2 * pairs, at, arena, terms, step); break;

static inline int64_t within(int64_t at, int64_t length) { return greatest(least(at, length), 0); }

static inline void clear(char *row, size_t size, int64_t begin, int64_t end) {
    if (begin < end) memset(row + (size_t)begin * size, 0, (size_t)(end - begin) * size);
}

static inline int64_t modulo(int64_t y, int64_t height) {
    return y >= 0 && y < height ? y : ((int32_t)y % (int32_t)height + (int32_t)height) % (int32_t)height;
}

#define VECTOR 16 /* SSE2 on x86-64, NEON on ARM */
#define REGISTERS 8
#define HALF_PAIRS PAIRS_2
#define TARGET
#define NAME(name) name##_baseline
#include "loops.h"
static const Path BASELINE = {"baseline", run_baseline, add_baseline};

#ifdef __x86_64__
#include <immintrin.h>

static const int32_t COUNTING[32] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15,
                                     16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30, 31};

#define VECTOR 32
#define STREAM(to, vector) _mm256_stream_si256((void *)(to), (__m256i)(vector))
#define REGISTERS 8
#define HALF_PAIRS PAIRS_4
#define TARGET __attribute__((target("avx2")))
#define NAME(name) name##_avx2
#include "loops.h"
static const Path AVX2 = {"avx2", run_avx2, add_avx2};

#define VECTOR 64
#define STREAM(to, vector) _mm512_stream_si512((void *)(to), (__m512i)(vector))
#define REGISTERS 16
#define HALF_PAIRS PAIRS_8
#define TARGET __attribute__((target("avx512f,avx512bw")))
#define NAME(name) name##_avx512
#include "loops.h"
static const Path AVX512 = {"avx512", run_avx512, add_avx512};
#endif

int find_paths(const Path *paths[]) {
    int count = 0;
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw")) paths[count++] = &AVX512;
    if (__builtin_cpu_supports("avx2")) paths[count++] = &AVX2;
#endif
    paths[count++] = &BASELINE;
    return count;
}
