#include "host/holds.h"

/* Costs, in looks at an empty hold. A slice takes about a millisecond at most. */
#define SLICE_COST (1U << 17)
#define BIND_COST 16
#define UNBIND_COST 128 /* it may punch a frame */

static bool is_marked_dead(const struct guest *guest, uint32_t hold)
{
    return guest->channel->dead.marks[hold / 64] >> hold % 64 & 1;
}

const char *holds_copy_some(struct guest *child, const struct guest *parent, uint32_t *next)
{
    uint32_t end = (uint32_t)min_u64(parent->hold_capacity, *next + SLICE_COST);
    const char *refusal = guest_grow(child, end);
    if (refusal)
        return refusal;
    for (uint32_t cost = 0; cost < SLICE_COST && *next < end; cost++, ++*next) {
        uint32_t record = guest_record(parent, *next);
        if (record && !is_marked_dead(parent, *next)) {
            guest_bind(child, *next, record);
            cost += BIND_COST;
        }
    }
    return NULL;
}

void holds_release_some(struct guest *guest)
{
    for (uint32_t cost = 0; cost < SLICE_COST && guest->hold_count > 0; cost++) {
        uint32_t hold = ++guest->released_up_to;
        cost += guest->records[hold] ? UNBIND_COST : 0;
        guest_unbind(guest, hold);
    }
    if (guest->hold_count > 0)
        upkeep_continue_soon(guest->host);
    guest_free_if_finished(guest);
}

struct collection {
    struct guest *guest;
    uint32_t cost;
};

static void unbind_dead(void *context, uint32_t hold)
{
    struct collection *collection = context;
    collection->cost += UNBIND_COST;
    guest_unbind(collection->guest, hold);
}

void guest_collect(struct guest *guest, bool thorough)
{
    if (!guest->channel)
        return;
    struct dead_holds *dead = &guest->channel->dead;
    uint32_t blocks = guest->hold_capacity / HOLD_BLOCK;
    /* A collector may have died between clearing the summary and clearing the marks. */
    for (uint32_t block = 0; thorough && block < blocks; block += 64)
        dead->blocks[block / 64] = UINT64_MAX;
    struct collection collection = {guest, 0};
    for (uint32_t left = blocks; left > 0 && collection.cost < SLICE_COST; left--) {
        uint32_t block = guest->next_dead_block;
        guest->next_dead_block = block + 1 < blocks ? block + 1 : 0;
        if (dead->blocks[block / 64] >> block % 64 & 1) {
            dead_holds_collect_block(dead, block, unbind_dead, &collection);
            collection.cost += HOLD_BLOCK / 8;
        }
    }
    guest->is_collecting = collection.cost >= SLICE_COST;
    if (guest->is_collecting)
        upkeep_continue_soon(guest->host);
}

bool holds_continue(struct host *host)
{
    struct guest *guest;
    bool is_any_left = false;
    TAILQ_FOREACH (guest, &host->guests, link) {
        if (guest->is_collecting)
            guest_collect(guest, false);
        is_any_left |= guest->is_collecting;
    }
    TAILQ_FOREACH (guest, &host->retired, link) {
        if (guest->hold_count > 0) {
            holds_release_some(guest);
            return true;
        }
    }
    return is_any_left;
}
