#include "agent/client/holds.h"

#include "agent/client/link.h"
#include "agent/os/own_memory.h"
#include "agent/os/say.h"

#define ANNOUNCE_AFTER 1024

static struct {
    uint64_t *taken;
    uint32_t words, cursor, count, unannounced;
} holds;

static uint32_t take_free_hold(void)
{
    for (uint32_t tried = 0; tried < holds.words; tried++) {
        uint32_t word = holds.cursor;
        uint64_t busy = holds.taken[word] | link_channel()->dead.marks[word] | (word == 0);
        if (~busy) {
            uint32_t bit = (uint32_t)__builtin_ctzll(~busy);
            holds.taken[word] |= 1ULL << bit;
            holds.count++;
            return word * 64 + bit;
        }
        holds.cursor = (word + 1) % holds.words;
    }
    return 0;
}

bool holds_have_room(void)
{
    if (!holds.taken)
        holds.taken = own_try_allocate(HOLD_LIMIT / 8);
    /* The last eighth covers those that the host has yet to collect. */
    return holds.taken && holds.count < HOLD_LIMIT / 8 * 7 - 2 * SHARE_PAGES;
}

uint32_t hold_create(void)
{
    /* Some slack keeps the search short. */
    bool crowded = holds.count >= holds.words * 56;
    uint32_t hold = crowded ? 0 : take_free_hold();
    if (hold == 0 && holds.words < HOLD_LIMIT / 64) {
        holds.cursor = holds.words;
        holds.words += HOLD_BLOCK / 64;
        hold = take_free_hold();
    }
    if (hold == 0)
        die("the host has left too many released holds uncollected", 0);
    return hold;
}

void hold_release(uint32_t hold)
{
    if (hold == 0)
        return;
    dead_holds_mark(&link_channel()->dead, hold);
    holds.taken[hold / 64] &= ~(1ULL << hold % 64);
    holds.count--;
    holds.unannounced++;
}

void page_release_hold(struct page *page)
{
    hold_release(page->hold);
    page->hold = page->record = 0;
}

void holds_announce(bool now)
{
    if (holds.unannounced >= (now ? 1 : ANNOUNCE_AFTER)) {
        holds.unannounced = 0;
        link_ring();
    }
}

uint64_t holds_table_bytes(void)
{
    return (uint64_t)holds.words * 2 * sizeof(uint64_t);
}

uint64_t holds_count(void)
{
    return holds.count;
}

bool hold_is_taken(uint32_t hold)
{
    return hold / 64 < holds.words && (holds.taken[hold / 64] >> hold % 64 & 1);
}

void holds_release_all_free(void)
{
    for (uint32_t hold = 1; hold < holds.words * 64; hold++)
        if (!hold_is_taken(hold))
            dead_holds_mark(&link_channel()->dead, hold);
    holds.unannounced++;
}
