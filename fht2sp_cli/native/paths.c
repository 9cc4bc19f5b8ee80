/* Build the loops for each instruction set, and find out at run time which ones this processor has. */
#include <string.h>

#include "kernel.h"

enum { AHEAD = 8 }; /* rows of the source are fetched this far ahead: too far apart for the hardware to guess */

static inline int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }

static inline int64_t modulo(int64_t y, int64_t height) {
    return y >= 0 && y < height ? y : ((int32_t)y % (int32_t)height + (int32_t)height) % (int32_t)height;
}

#define VECTOR 16 /* SSE2 on x86-64, NEON on ARM */
#define TARGET
#define NAME(name) name##_baseline
#include "loops.h"
static const Path BASELINE = {"baseline", run_baseline, add_baseline};

#ifdef __x86_64__
#define VECTOR 32
#define TARGET __attribute__((target("avx2")))
#define NAME(name) name##_avx2
#include "loops.h"
static const Path AVX2 = {"avx2", run_avx2, add_avx2};

#define VECTOR 64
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
