#include "host/budget.h"

#include "base/clock.h"
#include "proto/channel.h"

#define BATCH REQUEST_PAGES
#define LOWEST_FLOOR 32
#define HIGHEST_FLOOR 2048
#define AGE_MARGIN_NS MILLISECONDS(30)

struct plan {
    struct budget *budget;
    struct claim *claims;
    size_t count;
    uint64_t floor; /* enough for any guest to make progress, whatever the others do */
};

/* A guest that evicts ahead of need stays about this far below its allowance. */
static uint64_t margin_above(uint64_t pages)
{
    return reserve_pages(pages + pages / 7) + min_u64(BATCH, pages / 16);
}

static uint64_t margin(const struct claim *claim)
{
    return margin_above(claim->resident) + 1;
}

static uint64_t assured(const struct claim *claim)
{
    return claim->min + margin_above(claim->min);
}

static uint64_t lowest(const struct plan *plan, const struct claim *claim)
{
    return max_u64(plan->floor, min_u64(assured(claim), claim->allowance));
}

static uint64_t room_to_grow(const struct claim *claim)
{
    return excess_u64(claim->max, claim->allowance);
}

static bool is_pressed(const struct claim *claim)
{
    return claim->active && room_to_grow(claim) > 0 &&
           claim->resident + 2 * margin(claim) >= claim->allowance;
}

static bool is_growing(const struct claim *claim)
{
    return is_pressed(claim) || (claim->active && room_to_grow(claim) > 0 &&
                                 claim->resident >= claim->allowance - claim->allowance / 4);
}

/* What will be in use once everyone has done as told. */
static uint64_t planned(const struct plan *plan)
{
    const struct budget *budget = plan->budget;
    uint64_t total = excess_u64(budget->frames, budget->frames_leaving + budget->frames_to_evict);
    for (size_t i = 0; i < plan->count; i++)
        total += plan->claims[i].allowance;
    return total;
}

static uint64_t free_pages(const struct plan *plan)
{
    uint64_t committed = plan->budget->frames;
    for (size_t i = 0; i < plan->count; i++)
        committed += max_u64(plan->claims[i].allowance, plan->claims[i].resident);
    return excess_u64(plan->budget->limit, committed);
}

static uint64_t unused(const struct plan *plan, const struct claim *claim)
{
    uint64_t needed = max_u64(plan->floor, claim->resident + margin(claim));
    return claim->reachable && !is_pressed(claim) ? excess_u64(claim->allowance, needed) : 0;
}

static void reclaim_unused(struct plan *plan)
{
    for (size_t i = 0; i < plan->count; i++)
        plan->claims[i].allowance -= unused(plan, &plan->claims[i]);
}

/* What others leave unused counts too, or a guest would evict before it has been reclaimed. */
static void tell_spare(const struct plan *plan, uint64_t free)
{
    for (size_t i = 0; i < plan->count; i++)
        free += unused(plan, &plan->claims[i]);
    for (size_t i = 0; i < plan->count; i++) {
        struct claim *claim = &plan->claims[i];
        claim->spare = min_u64(free - unused(plan, claim), room_to_grow(claim));
    }
}

static struct claim *oldest_giver(const struct plan *plan, bool even_in_debt)
{
    struct claim *oldest = NULL;
    for (size_t i = 0; i < plan->count; i++) {
        struct claim *claim = &plan->claims[i];
        if (claim->reachable && claim->allowance > lowest(plan, claim) &&
            (even_in_debt || claim->resident <= claim->allowance) &&
            (!oldest || claim->victim_age_ns > oldest->victim_age_ns))
            oldest = claim;
    }
    return oldest;
}

/* Takes up to `wanted` from whoever has the oldest victim, if that is older than `age_ns`. */
static uint64_t take_from_oldest(struct plan *plan, uint64_t wanted, uint64_t age_ns, bool must)
{
    struct budget *budget = plan->budget;
    struct claim *giver = oldest_giver(plan, must);
    uint64_t frames = excess_u64(budget->frames, budget->frames_leaving + budget->frames_to_evict);
    if (frames > 0 && budget->frame_age_ns > max_u64(age_ns, giver ? giver->victim_age_ns : 0)) {
        uint64_t taken = min_u64(min_u64(wanted, frames), max_u64(BATCH, frames / 8));
        budget->frames_to_evict += taken;
        budget->frame_age_ns -= budget->frame_age_ns / 8;
        return taken;
    }
    if (!giver || giver->victim_age_ns < age_ns)
        return 0;
    uint64_t taken = min_u64(min_u64(wanted, giver->allowance - lowest(plan, giver)),
                             max_u64(BATCH, giver->allowance / 8));
    giver->allowance -= taken;
    giver->victim_age_ns -= giver->victim_age_ns / 8; /* its next victims will be younger */
    return taken;
}

static struct claim *neediest(const struct plan *plan)
{
    struct claim *neediest = NULL;
    for (size_t i = 0; i < plan->count; i++) {
        struct claim *claim = &plan->claims[i];
        if (is_pressed(claim) && claim->allowance < assured(claim))
            return claim;
        if (is_pressed(claim) && (!neediest || claim->victim_age_ns < neediest->victim_age_ns))
            neediest = claim;
    }
    return neediest;
}

static void grant(struct claim *claim, uint64_t pages)
{
    claim->allowance += min_u64(pages, room_to_grow(claim));
}

static void make_room_for(struct plan *plan, const struct claim *needy)
{
    uint64_t limit = plan->budget->limit;
    uint64_t step = min_u64(room_to_grow(needy), max_u64(BATCH / 4, limit / 64));
    uint64_t age_ns = needy->victim_age_ns + needy->victim_age_ns / 2 + AGE_MARGIN_NS;
    uint64_t expected = planned(plan);
    for (size_t i = 0; i < plan->count; i++)
        if (plan->claims[i].stuck)
            expected += excess_u64(plan->claims[i].resident, plan->claims[i].allowance);
    if (expected + step / 2 > limit)
        take_from_oldest(plan, step, needy->allowance < assured(needy) ? 0 : age_ns, false);
}

void budget_plan(struct budget *budget, struct claim *claims, size_t count)
{
    uint64_t floor = min_u64(HIGHEST_FLOOR, budget->limit / 32 / max_u64(count, 1));
    struct plan plan = {budget, claims, count, max_u64(LOWEST_FLOOR, floor)};
    budget->frames_to_evict = 0;
    for (size_t i = 0; i < count; i++)
        claims[i].allowance = max_u64(plan.floor, min_u64(claims[i].allowance, claims[i].max));

    struct claim *needy = neediest(&plan);
    if (planned(&plan) > budget->limit || (needy && free_pages(&plan) < budget->limit / 16))
        reclaim_unused(&plan);
    for (uint64_t over = excess_u64(planned(&plan), budget->limit), taken = 1; over && taken;) {
        taken = take_from_oldest(&plan, over, 0, true);
        over -= taken;
    }

    uint64_t free = free_pages(&plan);
    for (size_t i = 0; i <= count && free > 0; i++) {
        struct claim *claim = i == 0 ? needy : &claims[i - 1];
        if (!claim || !is_growing(claim))
            continue;
        uint64_t before = claim->allowance;
        grant(claim, min_u64(free, max_u64(free / 3, budget->limit / 32)));
        free -= claim->allowance - before;
    }
    if (needy && is_pressed(needy))
        make_room_for(&plan, needy);
    tell_spare(&plan, free);
}
