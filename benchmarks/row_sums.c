/* The limit that the kernel is measured against: nothing but sums of eight rows, from a table that fits in L2. */
#include <stdint.h>

typedef uint16_t Vector __attribute__((vector_size(VECTOR), aligned(1), may_alias));
enum { TERMS = 8, ROW = 1024, AT_ONCE = 8 };

void sum_rows(const char *table, const uint32_t *places, long count, char *row) {
    for (long first = 0; first < count; first += TERMS)
        for (int at = 0; at < ROW; at += AT_ONCE * VECTOR) {
            Vector total[AT_ONCE] = {0};
            for (int k = 0; k < TERMS; k++)
#pragma GCC unroll 8
                for (int v = 0; v < AT_ONCE; v++) total[v] += ((const Vector *)(table + places[first + k] + at))[v];
#pragma GCC unroll 8
            for (int v = 0; v < AT_ONCE; v++) ((volatile Vector *)(row + at))[v] = total[v];
        }
}
