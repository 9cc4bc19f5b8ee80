/* Check a plan and lay it out for strips.
 *
 * Whole rows would not stay in cache, so the outputs are made a strip at a time. Working backwards from the
 * outputs gives the window of each row that a strip needs; working forwards gives each window a place in one
 * small arena, used again as soon as the row is dead. Every offset that the loops use is derived here, so a
 * plan that passes cannot make them leave the arena. */
#include <stdlib.h>

#include "kernel.h"

const char OUT_OF_MEMORY[] = "out of memory";
static const char TOO_FAR[] = "the plan's shifts are too large";

enum { GRAIN = 2 * LINE }; /* places are this many bytes, or a multiple */

typedef struct {
    int32_t from, to;  /* the window; empty if no output needs the row */
    int32_t low, high; /* the least and greatest shift of the pixels in the row's sum */
    union {
        int32_t readers; /* still to come */
        int32_t next;    /* once there are none: the next dead row whose place has this size, or -1 */
    };
    int32_t output; /* or -1 */
    uint32_t place;
    uint16_t pixels; /* in the sum, counted up to NARROW_PIXELS + 1; 0 until the row is made */
    uint8_t size;    /* of an element */
    bool closed;     /* on the way backwards: no instruction still to be met may read the row */
} Row;

typedef struct {
    Row *rows;
    int32_t *dead; /* for each size of place, the row that died last, whose place is still in cache */
    size_t used;
} Arena;

static int32_t least(int32_t a, int32_t b) { return a < b ? a : b; }
static int32_t greatest(int32_t a, int32_t b) { return a > b ? a : b; }
static size_t grains(const Row *row) { return ((size_t)(row->to - row->from) * row->size + GRAIN - 1) / GRAIN; }

static void take_place(Arena *arena, Row *row) {
    int32_t *dead = &arena->dead[grains(row)];
    if (*dead >= 0) {
        row->place = arena->rows[*dead].place;
        *dead = arena->rows[*dead].next;
    } else {
        row->place = (uint32_t)arena->used;
        arena->used += grains(row) * GRAIN;
    }
}

static void give_back(Arena *arena, Row *row) {
    int32_t *dead = &arena->dead[grains(row)];
    row->next = *dead;
    *dead = (int32_t)(row - arena->rows);
}

static const char *find_windows(const Plan plan, int32_t strip, Row *rows, int32_t *longest) {
    const int32_t row_count = plan.inputs + plan.instructions;
    for (int32_t i = 0; i < row_count; i++) rows[i] = (Row){.from = FAR, .to = -FAR, .output = -1};
    for (int32_t j = 0; j < plan.output_count; j++) {
        if (plan.outputs[j] < 0 || plan.outputs[j] >= plan.instructions) return "an output is no instruction";
        if (llabs(plan.skews[j]) + strip >= FAR) return TOO_FAR;
        Row *row = &rows[plan.inputs + plan.outputs[j]];
        if (row->output >= 0) return "an instruction is two outputs";
        *row = (Row){.from = plan.skews[j], .to = plan.skews[j] + strip, .output = j};
    }
    if (plan.firsts[0] != 0 || plan.firsts[plan.instructions] != plan.terms) return "the terms are miscounted";
    for (int32_t k = 0; k < plan.terms; k++)
        if (plan.shifts[k] <= -FAR || plan.shifts[k] >= FAR) return TOO_FAR;

    for (int32_t turn = plan.instructions - 1; turn >= 0; turn--) {
        const int32_t i = plan.order[turn];
        if (i < 0 || i >= plan.instructions || rows[plan.inputs + i].closed) return "the order is no permutation";
        Row *row = &rows[plan.inputs + i];
        const int32_t first = plan.firsts[i], end = plan.firsts[i + 1], from = row->from, to = row->to;
        row->closed = true;
        if (first < 0 || first >= end || end > plan.terms) return "an instruction has no terms";
        if (row->output >= 0 && row->readers) return "an output is read again";
        if (row->readers && (from <= -FAR || to >= FAR)) return TOO_FAR;
        for (int32_t k = first; k < end; k++) {
            const int32_t index = plan.sources[k], shift = plan.shifts[k];
            if (index < 0 || index >= row_count || rows[index].closed) return "a source is no earlier row";
            if (from >= to) continue;
            Row *source = &rows[index];
            source->from = least(source->from, from + shift);
            source->to = greatest(source->to, to + shift);
            source->readers++;
        }
    }
    *longest = 0;
    for (int32_t i = 0; i < row_count; i++) {
        if (rows[i].readers && (rows[i].from <= -FAR || rows[i].to >= FAR)) return TOO_FAR;
        *longest = greatest(*longest, rows[i].to - rows[i].from);
    }
    return *longest < FAR / 64 ? NULL : TOO_FAR;
}

static void add_load(int32_t input, Arena *arena, Program *program) {
    Row *row = &arena->rows[input];
    row->pixels = 1;
    row->size = program->pixel == U8 ? 2 : (uint8_t)size_of(program->sum);
    take_place(arena, row);
    program->low = least(program->low, row->from);
    program->high = greatest(program->high, row->to - program->strip);
    program->steps[program->step_count++] =
        (Step){row->place, (uint32_t)(row->to - row->from), LOAD, .row = input, row->from};
}

/* Append the steps of one instruction: loads of the inputs that it is the first to read, its sum, its store. */
static const char *add_steps(const Plan *plan, int32_t instruction, Arena *arena, Program *program) {
    Row *const rows = arena->rows, *const row = &rows[plan->inputs + instruction];
    const int32_t first = plan->firsts[instruction], count = plan->firsts[instruction + 1] - first, from = row->from;
    const int32_t *sources = plan->sources + first, *shifts = plan->shifts + first;
    int32_t low = FAR, high = -FAR, pixels = 0, heaviest = 1, narrow = 0;
    for (int32_t k = 0; k < count; k++) {
        const Row *source = &rows[sources[k]];
        if (source->pixels == 0) add_load(sources[k], arena, program);
        low = least(low, source->low + shifts[k]);
        high = greatest(high, source->high + shifts[k]);
        pixels = least(pixels + source->pixels, NARROW_PIXELS + 1);
        narrow += source->size == 2;
        heaviest = greatest(heaviest, source->pixels * (source->size == 2));
    }
    if (low <= -FAR || high >= FAR) return TOO_FAR;
    const bool stays_narrow = narrow == count && pixels <= NARROW_PIXELS && row->output < 0;
    const uint32_t length = (uint32_t)(row->to - from), wide_size = (uint32_t)size_of(program->sum);
    row->low = low, row->high = high, row->pixels = (uint16_t)pixels;
    row->size = stays_narrow ? 2 : (uint8_t)wide_size;
    take_place(arena, row);
    program->steps[program->step_count++] =
        (Step){row->place, length, stays_narrow ? SUM_NARROW : SUM_WIDE, (uint16_t)(NARROW_PIXELS / heaviest),
               .low = from + low, row->to + high, count - narrow, narrow};

    uint32_t *wide_terms = program->terms + program->term_count, *narrow_terms = wide_terms + count - narrow;
    for (int32_t k = 0; k < count; k++) {
        Row *source = &rows[sources[k]];
        const uint32_t place = source->place + (uint32_t)(from + shifts[k] - source->from) * source->size;
        *(source->size == 2 ? narrow_terms++ : wide_terms++) = place;
        if (--source->readers == 0) give_back(arena, source);
    }
    program->term_count += (size_t)count;
    program->loaded_bytes += length * (2 * (size_t)narrow + wide_size * (size_t)(count - narrow));
    if (row->output >= 0) {
        program->steps[program->step_count++] = (Step){row->place, length, STORE, .row = row->output, from};
        give_back(arena, row);
    }
    return arena->used < UINT32_MAX / 2 ? NULL : "the plan needs too much memory";
}

const char *lay_out(const Plan *plan, Program *program) {
    const size_t row_count = (size_t)plan->inputs + (size_t)plan->instructions;
    Arena arena = {.rows = malloc((row_count + 1) * sizeof(Row))};
    program->steps = malloc((row_count + (size_t)plan->output_count + 1) * sizeof(Step));
    program->terms = malloc(((size_t)plan->terms + 1) * sizeof(uint32_t));
    program->inputs = plan->inputs, program->outputs = plan->output_count;
    program->low = FAR, program->high = -FAR;

    int32_t longest = 0;
    const char *fault = arena.rows && program->steps && program->terms ? NULL : OUT_OF_MEMORY;
    if (!fault) fault = find_windows(*plan, program->strip, arena.rows, &longest);
    const size_t sizes = (size_t)longest * 8 / GRAIN + 2;
    if (!fault && !(arena.dead = malloc(sizes * sizeof(int32_t)))) fault = OUT_OF_MEMORY;
    for (size_t size = 0; !fault && size < sizes; size++) arena.dead[size] = -1;
    for (int32_t turn = 0; !fault && turn < plan->instructions; turn++) {
        const Row *row = &arena.rows[plan->inputs + plan->order[turn]];
        if (row->from < row->to) fault = add_steps(plan, plan->order[turn], &arena, program);
    }
    /* Sums run on to the end of a grain, and so read up to one grain beyond their terms' windows. */
    program->arena_bytes = arena.used + GRAIN;
    free(arena.rows), free(arena.dead);
    return fault;
}

void free_program(Program *program) { free(program->steps), free(program->terms); }
