#include "host/shares.h"

#include <stdlib.h>

#include "base/log.h"
#include "host/portions.h"

#define UNPROVEN_PART 4 /* of its share goes at once to a guest that has shown no reuse */

struct run {
    struct need *needs;
    struct portion *portions; /* one for each need */
    size_t count;
    uint64_t min;
    uint64_t weight;
};

static size_t find_runs(struct need *needs, struct portion *portions, size_t count,
                        struct run *runs)
{
    size_t found = 0;
    for (size_t i = 0; i < count; i++) {
        if (i == 0 || needs[i].run != needs[i - 1].run)
            runs[found++] = (struct run){&needs[i], &portions[i], .weight = 1};
        struct run *run = &runs[found - 1];
        run->count++;
        run->min = max_u64(run->min, needs[i].min);
        run->weight = max_u64(run->weight, needs[i].weight);
    }
    return found;
}

static bool wants_more(const struct need *need)
{
    return need->refaulting || need_is_pressed(need);
}

static void divide_floor(const struct run *run)
{
    uint64_t resident = 0, parts = 0, most_shared = 0;
    for (size_t i = 0; i < run->count; i++) {
        const struct need *need = &run->needs[i];
        uint64_t most = wants_more(need) ? run->min + margin_above(run->min) : need_held(need);
        run->portions[i] = (struct portion){.most = min_u64(most, need->max), .weight = 1};
        resident += min_u64(need->resident, need->allowance);
        parts += need->shared_part;
        most_shared = max_u64(most_shared, need->shared);
    }
    portions_divide(run->min + margin_above(run->min), run->portions, run->count);
    uint64_t over =
        run->min ? excess_u64(resident + max_u64(parts, most_shared), run->min) : UINT64_MAX;
    for (size_t i = 0; i < run->count; i++) {
        run->needs[i].floor = run->portions[i].given;
        run->needs[i].frames_over_floor = over;
    }
}

static uint64_t use_for(const struct need *need, uint64_t limit, uint64_t nominal)
{
    uint64_t use =
        max_u64(need_held(need), min_u64(need->allowance, need->least)) + need->shared_part;
    if (wants_more(need))
        use = max_u64(use, max_u64(need->floor, nominal / UNPROVEN_PART));
    if (need->refaulting)
        use = max_u64(use, need->reuses ? limit : need->had);
    return min_u64(use, min_u64(need->max, limit) + need->shared_part);
}

/* Also readies the portions of its guests. */
static struct portion portion_of(const struct run *run, uint64_t limit, uint64_t nominal)
{
    struct portion sum = {.weight = run->weight};
    for (size_t i = 0; i < run->count; i++) {
        const struct need *need = &run->needs[i];
        uint64_t use = use_for(need, limit, nominal / run->count);
        run->portions[i] =
            (struct portion){min_u64(max_u64(need->floor, need->least), use), use, .weight = 1};
        sum.least += run->portions[i].least;
        sum.most += use;
    }
    sum.least = max_u64(sum.least, run->min);
    return sum;
}

void shares_divide(uint64_t limit, struct need *needs, size_t count)
{
    struct run *runs = must_allocate(count, sizeof(*runs));
    struct portion *portions = must_allocate(2 * count, sizeof(*portions));
    struct portion *of_runs = portions + count;
    size_t run_count = find_runs(needs, portions, count, runs);
    uint64_t weights = 0;
    for (size_t i = 0; i < run_count; i++)
        weights += runs[i].weight;
    for (size_t i = 0; i < run_count; i++) {
        divide_floor(&runs[i]);
        of_runs[i] = portion_of(&runs[i], limit, limit * runs[i].weight / max_u64(weights, 1));
    }
    portions_divide(limit, of_runs, run_count);
    for (size_t i = 0; i < run_count; i++)
        portions_divide(of_runs[i].given, runs[i].portions, runs[i].count);
    for (size_t i = 0; i < count; i++)
        needs[i].share = portions[i].given;
    free(portions);
    free(runs);
}
