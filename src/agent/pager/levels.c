#include "agent/pager/levels.h"

#include "agent/client/holds.h"
#include "agent/client/link.h"
#include "agent/client/stats.h"
#include "agent/core/allowance.h"
#include "agent/core/fault_queue.h"
#include "agent/core/parking.h"
#include "agent/core/regions.h"
#include "agent/core/states.h"
#include "agent/core/table.h"
#include "agent/core/victims.h"

static uint64_t asked_for;

void levels_read_terms(void)
{
    const struct terms *terms = &link_channel()->terms;
    allowance_set_terms(stat_get(&terms->allowance), stat_get(&terms->spare));
}

static void publish_pages(enum statistic which, uint64_t pages)
{
    set_stat(which, pages * PAGE_BYTES);
}

/* It changes once when room runs low, and once more when it has run out. */
static uint64_t need(void)
{
    uint64_t allowed = allowance_pages(), room = allowance_room();
    return room > allowed / 4 || allowance_spare() == 0 ? 0 : allowed + (room == 0);
}

bool levels_want_more(void)
{
    return need() != 0 && need() != asked_for;
}

void levels_publish_victim_age(void)
{
    stat_set(&link_channel()->victim_ns, victims_since_ns());
}

void levels_publish(void)
{
    const uint64_t *pages = table_totals.pages;
    uint64_t touched = -pages[PAGE_UNTOUCHED]; /* it counts down from nothing */
    publish_pages(STAT_MANAGED, max_u64(touched, regions_bytes() / PAGE_BYTES));
    publish_pages(STAT_LOCAL, allowance_resident());
    publish_pages(STAT_SHARED, pages[PAGE_SHARED]);
    publish_pages(STAT_REMOTE, pages[PAGE_REMOTE]);
    publish_pages(STAT_ZERO_SAVED, pages[PAGE_DROPPED]);
    publish_pages(STAT_UNSHARED, table_totals.unshared);
    set_stat(STAT_TABLES, table_totals.bytes + holds_table_bytes() + parking_table_bytes());

    atomic_store_explicit(&link_channel()->out_of_room,
                          allowance_is_exhausted() && fault_queue_length() > 0,
                          memory_order_relaxed);

    if (levels_want_more())
        link_ring();
    asked_for = need();
}
