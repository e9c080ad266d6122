#include "host/budget.h"

#include "host/shares.h"

#define BATCH REQUEST_PAGES
#define LOWEST_FLOOR 32
#define HIGHEST_FLOOR 2048
#define LEAST_BY_CHOICE 256

struct plan {
    struct budget *budget;
    struct need *needs;
    struct need *end;
};

#define FOR_EACH_NEED(need, plan)                                                                  \
    for (struct need * (need) = (plan)->needs; (need) < (plan)->end; (need)++)

static bool is_growing(const struct need *need)
{
    return need_is_pressed(need) || (need->active && need_room_to_grow(need) > 0 &&
                                     need->resident >= need->allowance - need->allowance / 4);
}

static uint64_t frames_staying(const struct budget *budget)
{
    return excess_u64(budget->frames, budget->frames_leaving + budget->frames_to_evict);
}

/* What will be in use once everyone has done as told. */
static uint64_t planned(const struct plan *plan)
{
    uint64_t total = frames_staying(plan->budget);
    FOR_EACH_NEED (need, plan)
        total += need->allowance;
    return total;
}

static uint64_t committed_pages(const struct plan *plan)
{
    uint64_t committed = plan->budget->frames;
    FOR_EACH_NEED (need, plan)
        committed += max_u64(need->allowance, need->resident);
    return committed;
}

static uint64_t free_pages(const struct plan *plan)
{
    return excess_u64(plan->budget->limit, committed_pages(plan));
}

static uint64_t unused(const struct need *need)
{
    uint64_t needed = max_u64(need->least, need->resident + need_margin(need));
    bool may_give = need->reachable && !need_is_pressed(need) && !need->coming_home;
    return may_give ? excess_u64(need->allowance, needed) : 0;
}

static void reclaim_unused(struct plan *plan)
{
    FOR_EACH_NEED (need, plan)
        need->allowance -= unused(need);
}

/* What others leave unused counts too, or a guest would evict before it has been reclaimed. */
static void tell_spare(const struct plan *plan, uint64_t free)
{
    FOR_EACH_NEED (need, plan)
        free += unused(need);
    free = excess_u64(free, excess_u64(committed_pages(plan), plan->budget->limit));
    FOR_EACH_NEED (need, plan)
        need->spare = min_u64(excess_u64(free, unused(need)), need_room_to_grow(need));
}

static uint64_t depth_of(const struct need *need, enum cut cut)
{
    switch (cut) {
    case CUT_OFFERED:
        return need->frames_offered;
    case CUT_TO_SHARE:
        return excess_u64(need->allowance + need->shared_part, need->share);
    case CUT_LOAN:
        return need->lendable;
    default:
        return UINT64_MAX;
    }
}

static uint64_t pages_to_give(const struct need *need, enum cut cut)
{
    uint64_t kept = max_u64(need->least, need->floor);
    return need->reachable ? min_u64(depth_of(need, cut), excess_u64(need->allowance, kept)) : 0;
}

static uint64_t frames_to_give(const struct plan *plan, const struct need *need, enum cut cut)
{
    uint64_t over_floor = excess_u64(need->frames_over_floor, plan->budget->frames_leaving);
    uint64_t depth = depth_of(need, cut);
    /* Each frame frees only the guest's part of it. */
    if (cut == CUT_TO_SHARE && need->shared_part > 0)
        depth = (uint64_t)((double)depth * (double)need->shared / (double)need->shared_part);
    return min_u64(depth, over_floor);
}

/* A guess, since a frame can go only if all of its sharers can spare it. */
static uint64_t frames_on_offer(const struct plan *plan, enum cut cut)
{
    const struct budget *budget = plan->budget;
    if (!budget->frame_age_ns || budget->frames_refused[cut])
        return 0;
    uint64_t uncounted = cut == CUT_OFFERED ? 0 : budget->frames; /* by any guest */
    FOR_EACH_NEED (need, plan)
        uncounted = excess_u64(uncounted, need->shared_part);
    double sum = (double)uncounted;
    FOR_EACH_NEED (need, plan)
        sum += (double)min_u64(frames_to_give(plan, need, cut), need->shared) *
               (double)need->shared_part / (double)max_u64(need->shared, 1);
    return min_u64(frames_staying(budget), excess_u64((uint64_t)sum, budget->frames_to_evict));
}

static uint64_t take_frames(struct plan *plan, uint64_t count, enum cut cut)
{
    struct budget *budget = plan->budget;
    FOR_EACH_NEED (need, plan)
        need->frames_to_spare = max_u64(need->frames_to_spare, frames_to_give(plan, need, cut));
    budget->frames_to_evict += count;
    budget->frames_cut = cut;
    budget->frame_age_ns -= budget->frame_age_ns / 8;
    return count;
}

static struct need *oldest_giver(const struct plan *plan, enum cut cut, const struct need *taker)
{
    struct need *oldest = NULL;
    FOR_EACH_NEED (need, plan) {
        bool is_in_debt = need->resident > need->allowance;
        if (need != taker && pages_to_give(need, cut) > 0 && (!taker || !is_in_debt) &&
            (!oldest || need->victim_age_ns > oldest->victim_age_ns))
            oldest = need;
    }
    return oldest;
}

/* Takes up to `wanted` from whoever has the oldest victim. With no `taker`, it is to meet the
 * limit.
 */
static uint64_t take(struct plan *plan, uint64_t wanted, enum cut cut, const struct need *taker)
{
    struct need *giver = oldest_giver(plan, cut, taker);
    uint64_t frames = frames_on_offer(plan, cut);
    if (frames > 0 && (!giver || plan->budget->frame_age_ns > giver->victim_age_ns)) {
        uint64_t step = max_u64(BATCH, plan->budget->frames / 8);
        return take_frames(plan, min_u64(min_u64(wanted, frames), step), cut);
    }
    if (!giver)
        return 0;
    uint64_t taken =
        min_u64(min_u64(wanted, pages_to_give(giver, cut)), max_u64(BATCH, giver->allowance / 8));
    giver->allowance -= taken;
    giver->lendable -= cut == CUT_LOAN ? taken : 0;
    giver->victim_age_ns -= giver->victim_age_ns / 8; /* its next victims will be younger */
    return taken;
}

static void meet_limit(struct plan *plan, enum cut cut)
{
    uint64_t over = excess_u64(planned(plan), plan->budget->limit);
    for (uint64_t taken = 1; over && taken; over -= taken)
        taken = take(plan, over, cut, NULL);
}

static uint64_t shortfall(const struct need *need)
{
    return max_u64(excess_u64(need->floor, need->allowance),
                   excess_u64(need->share, need->allowance + need->shared_part));
}

static bool is_needier(const struct need *need, const struct need *other)
{
    if ((need->allowance < need->floor) != (other->allowance < other->floor))
        return need->allowance < need->floor;
    if (shortfall(need) != shortfall(other))
        return shortfall(need) > shortfall(other);
    if (need->reuses != other->reuses)
        return need->reuses;
    return need->victim_age_ns < other->victim_age_ns;
}

static struct need *neediest(const struct plan *plan)
{
    struct need *neediest = NULL;
    FOR_EACH_NEED (need, plan)
        if (need_is_pressed(need) && (!neediest || is_needier(need, neediest)))
            neediest = need;
    return neediest;
}

static void make_room_for(struct plan *plan, const struct need *needy)
{
    uint64_t limit = plan->budget->limit;
    uint64_t step = min_u64(need_room_to_grow(needy), max_u64(BATCH / 4, limit / 64));
    uint64_t expected = planned(plan);
    FOR_EACH_NEED (need, plan)
        expected += need->stuck ? excess_u64(need->resident, need->allowance) : 0;
    uint64_t coming = excess_u64(limit, expected);
    if (coming >= step / 2)
        return;
    uint64_t owed = min_u64(step, excess_u64(shortfall(needy), coming));
    if (owed && take(plan, owed, CUT_TO_SHARE, needy))
        return;
    if (owed && needy->allowance < needy->floor && take(plan, owed, CUT_TO_FLOOR, needy))
        return;
    if (needy->reuses)
        take(plan, step, CUT_LOAN, needy);
}

/* A guest that offers pages gets a ceiling at which it evicts just so many. */
static void accept_offers(struct plan *plan)
{
    FOR_EACH_NEED (need, plan) {
        if (!need->pages_offered)
            continue;
        uint64_t kept = excess_u64(need->resident, need->pages_offered);
        uint64_t ceiling = kept + reserve_pages(kept + reserve_pages(kept));
        need->max = min_u64(need->max, max_u64(ceiling, max_u64(need->floor, LEAST_BY_CHOICE)));
        need->allowance = min_u64(need->allowance, need->max);
    }
    uint64_t frames = frames_on_offer(plan, CUT_OFFERED);
    if (frames > 0)
        take_frames(plan, frames, CUT_OFFERED);
}

static uint64_t grant(const struct plan *plan, struct need *need, uint64_t free)
{
    uint64_t pages = min_u64(free, max_u64(free / 3, plan->budget->limit / 32));
    pages = is_growing(need) ? min_u64(pages, need_room_to_grow(need)) : 0;
    need->allowance += pages;
    return pages;
}

void budget_plan(struct budget *budget, struct need *needs, size_t count)
{
    uint64_t floor = min_u64(HIGHEST_FLOOR, budget->limit / 32 / max_u64(count, 1));
    struct plan plan = {budget, needs, needs + count};
    budget->frames_to_evict = 0;
    FOR_EACH_NEED (need, &plan) {
        need->least = max_u64(LOWEST_FLOOR, min_u64(floor, need->max));
        uint64_t lowest = need->active ? need->least : LOWEST_FLOOR;
        need->allowance = max_u64(lowest, min_u64(need->allowance, need->max));
        need->frames_to_spare = 0;
    }
    shares_divide(budget->limit, needs, count);
    accept_offers(&plan);

    struct need *needy = neediest(&plan);
    if (planned(&plan) > budget->limit || (needy && free_pages(&plan) < budget->limit / 16))
        reclaim_unused(&plan);
    meet_limit(&plan, CUT_TO_SHARE);
    meet_limit(&plan, CUT_TO_FLOOR);

    uint64_t free = free_pages(&plan);
    free -= needy ? grant(&plan, needy, free) : 0;
    FOR_EACH_NEED (need, &plan)
        free -= grant(&plan, need, free);
    if (needy && need_is_pressed(needy))
        make_room_for(&plan, needy);
    tell_spare(&plan, free);
}
