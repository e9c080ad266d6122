#include "scenario.h"

#include "report.h"
#include "scheduler.h"

struct scenario scenario;

static uint64_t dice;

uint64_t roll(uint64_t sides) /* SplitMix64 */
{
    uint64_t mixed = dice += 0x9e3779b97f4a7c15;
    mixed = (mixed ^ mixed >> 30) * 0xbf58476d1ce4e5b9;
    mixed = (mixed ^ mixed >> 27) * 0x94d049bb133111eb;
    return (mixed ^ mixed >> 31) % sides;
}

bool one_in(uint64_t chances)
{
    return chances > 0 && roll(chances) == 0;
}

uint64_t roll_size(uint64_t most)
{
    uint64_t bits = 64 - __builtin_clzll(most);
    return 1 + roll(min_u64(most, 1ULL << roll(bits + 1)));
}

void scenario_choose(uint64_t seed)
{
    struct scenario *s = &scenario;
    dice = s->seed = seed;
    s->policy = seed % POLICY_COUNT;
    s->threads = 1 + roll(5);
    s->rests_one_in = 1 + roll_size(16);
    s->wants_huge_pages = one_in(5);
    s->pages = s->wants_huge_pages ? 1100 + roll(500) : 64 + roll(600);
    s->shares = !one_in(3);
    s->makes_raw_calls = one_in(3);
    s->raw_from_ns = START_NS + SECONDS(s->shares ? roll(12) : 0);
    s->forks = one_in(2);
    s->uses_devices = !one_in(4);
    s->hoards_mappings = s->shares && one_in(3);
    s->can_collapse = s->wants_huge_pages || !one_in(4);
    s->understates_moves = one_in(2);
    s->preempts_one_in = roll_size(16);
    s->holds_up_one_in = 8 + roll_size(256);
    s->balks_one_in = one_in(3) ? 0 : 8 + roll(60);
    s->has_arena = one_in(2);
    s->is_old_host = one_in(8);
    s->restarts = one_in(3);
    s->loses_pages = one_in(8);
    s->refuses_one_in = one_in(2) ? 0 : 4 + roll(40);

#define SHOW(field) trace("%s = %lu", #field, (unsigned long)s->field)
    SHOW(policy), SHOW(threads), SHOW(pages), SHOW(shares), SHOW(makes_raw_calls), SHOW(forks);
    SHOW(uses_devices), SHOW(wants_huge_pages), SHOW(hoards_mappings), SHOW(can_collapse);
    SHOW(understates_moves), SHOW(preempts_one_in), SHOW(balks_one_in), SHOW(has_arena);
    SHOW(is_old_host), SHOW(restarts), SHOW(loses_pages), SHOW(refuses_one_in),
        SHOW(holds_up_one_in);
    SHOW(rests_one_in);
}
