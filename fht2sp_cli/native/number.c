/* Number the distinct keys of a plan. This is `_number` in patterns/integers.py, with a bit for each possible key. */
#include <stdlib.h>

#include "kernel.h"

typedef struct {
    uint32_t seen; /* of 32 neighbouring keys */
    int32_t below; /* the number of distinct keys under these */
} Word;

/* The baseline x86-64 has no instruction for this, and the compiler's function is slower. */
static inline int32_t count_bits(uint32_t bits) {
    bits -= bits >> 1 & 0x55555555;
    bits = (bits & 0x33333333) + (bits >> 2 & 0x33333333);
    return (int32_t)(((bits + (bits >> 4)) & 0x0F0F0F0F) * 0x01010101 >> 24);
}

const char *number(const int32_t *keys, int32_t count, int32_t bound, int32_t *numbers, int32_t *examples, int32_t *found) {
    Word *words = calloc((size_t)bound / 32 + 1, sizeof(Word));
    if (!words) return OUT_OF_MEMORY;
    for (int32_t i = 0; i < count; i++) {
        const uint32_t key = (uint32_t)keys[i];
        if (key >= (uint32_t)bound) return free(words), "a key is out of range";
        if (!(words[key / 32].seen >> key % 32 & 1)) words[key / 32].seen |= 1u << key % 32;
    }
    *found = 0;
    for (Word *word = words; word <= words + bound / 32; word++) word->below = *found, *found += count_bits(word->seen);
    for (int32_t i = 0; i < count; i++) {
        const uint32_t key = (uint32_t)keys[i];
        const Word word = words[key / 32];
        examples[numbers[i] = word.below + count_bits(word.seen & ((1u << key % 32) - 1))] = i;
    }
    free(words);
    return NULL;
}
