/* The mender: brings each deposit to the right number of copies, on blades that want them.
 *
 * Re-mirroring, repair, draining and giving room back are one procedure. Some blades are
 * "leaving"; a batch is read and verified, written where it lacks copies, and only then dropped
 * from the leaving blades. It walks the table in slices, with one batch in flight, so faults
 * never wait long behind it. With nothing to do it does not run.
 */
#include <stdlib.h>

#include "base/log.h"
#include "host/vault/internal.h"

#define SLICE_ENTRIES 16384
#define WINDOW_DEPOSITS 1024
#define MIN_REST_NS MILLISECONDS(50)
#define MAX_REST_NS SECONDS(5)
#define RETURN_GRACE_NS SECONDS(2) /* for a blade to come back before its copies are replaced */
#define STUCK_AFTER_PASSES 6

struct mender {
    struct vault *vault;
    struct timer timer;
    bool in_pass;
    bool is_asked; /* since the pass began */
    bool made_progress;
    unsigned futile_passes;
    uint32_t cursor;
    struct number_list window;

    blade_set draining;
    blade_set homing; /* draining, into local memory if need be */
    blade_set shedding;
    blade_set gone;
    blade_set open;

    struct vault_request request;
    uint64_t keys[VAULT_BATCH_PAGES];
    blade_set stored_before[VAULT_BATCH_PAGES];
    char pages[VAULT_BATCH_PAGES][PAGE_BYTES];
};

static blade_set leaving(const struct mender *mender)
{
    return mender->draining | mender->shedding | mender->gone;
}

static void survey(struct mender *mender)
{
    struct vault *vault = mender->vault;
    mender->draining = mender->homing = mender->shedding = mender->gone = 0;
    mender->open = blades_open(vault);
    FOR_EACH_BIT (index, blades_known(vault)) {
        const struct blade *blade = &vault->blades[index];
        if (vault->table.copies[index][COPY_STORED] == 0)
            continue;
        if (blade->link && link_is_leaving(blade->link))
            mender->draining |= bit_at(index);
        if (blade->link && blade->link->comes_home)
            mender->homing |= bit_at(index);
        if (vault->up & bit_at(index))
            mender->shedding |= blade_excess_bytes(vault, index) ? bit_at(index) : 0;
        else if (!blade->link ||
                 (blade->down_since_ns && now_ns() - blade->down_since_ns > RETURN_GRACE_NS))
            mender->gone |= bit_at(index);
    }
}

/* The copies that can be relied on at this moment. */
static blade_set sound_copies(const struct mender *mender, const struct deposit *deposit)
{
    const struct vault *vault = mender->vault;
    return deposit_blades(deposit, COPY_STORED) & ~leaving(mender) & vault->up & ~vault->slow;
}

static bool needs_mending(const struct mender *mender, uint32_t number)
{
    const struct vault *vault = mender->vault;
    const struct deposit *deposit = deposit_at(vault, number);
    if (!deposit_is_live(vault, number) || deposit_blades(deposit, COPY_WRITING))
        return false;
    blade_set stored = deposit_blades(deposit, COPY_STORED);
    blade_set staying = stored & ~leaving(mender);
    blade_set sound = sound_copies(mender, deposit);
    blade_set spills = vault->table.spills;
    blade_set targets = mender->open & ~deposit_occupied(deposit);
    if (!(stored & vault->up & ~vault->slow))
        return false;
    if (stored & (mender->shedding | mender->homing))
        return true;
    if (stored & mender->draining)
        return sound || targets;
    if (count_bits(sound) >= vault->table.wanted_copies || (sound & spills))
        return stored != staying || count_bits(sound) > vault->table.wanted_copies;
    return count_bits(staying) < vault->table.wanted_copies && (targets & ~spills);
}

/* The copies that a deposit can now do without. */
static blade_set spare_copies(const struct mender *mender, const struct deposit *deposit)
{
    const struct deposit_table *table = &mender->vault->table;
    blade_set stored = deposit_blades(deposit, COPY_STORED);
    blade_set sound = sound_copies(mender, deposit);
    if (!sound)
        return 0;
    if (count_bits(sound) < table->wanted_copies && !(sound & table->spills))
        return stored & (mender->draining | mender->shedding);
    while (count_bits(sound) > table->wanted_copies)
        sound &= sound & table->spills ? ~table->spills : sound - 1;
    return stored & ~sound;
}

static bool is_unchanged(const struct mender *mender, uint32_t i)
{
    uint32_t number = mender->request.pages[i].deposit;
    return deposit_is_live(mender->vault, number) &&
           deposit_at(mender->vault, number)->key == mender->keys[i];
}

static void settle(struct mender *mender, uint32_t i)
{
    struct vault *vault = mender->vault;
    const struct vault_page *page = &mender->request.pages[i];
    const struct deposit *deposit = deposit_at(vault, page->deposit);
    FOR_EACH_BIT (blade, spare_copies(mender, deposit))
        drop_copy(vault, page->deposit, blade);
    blade_set stored = deposit_blades(deposit, COPY_STORED);
    mender->made_progress |= stored != mender->stored_before[i];
    blade_set shedding = stored & mender->shedding;
    if ((stored & mender->homing) ||
        (shedding && blade_excess_bytes(vault, __builtin_ctzll(shedding))))
        mender->made_progress |=
            vault->owner->take_back(vault->owner, deposit->tag, page->deposit, page->data);
}

static void batch_written(struct vault_request *request)
{
    struct mender *mender = CONTAINER_OF(request, struct mender, request);
    mender->shedding &= mender->vault->up;
    for (uint32_t i = 0; i < request->count; i++)
        if (is_unchanged(mender, i))
            settle(mender, i);
    loop_start_timer(mender->vault->loop, &mender->timer, 0);
}

static void batch_read(struct vault_request *request)
{
    struct mender *mender = CONTAINER_OF(request, struct mender, request);
    uint32_t kept = 0;
    for (uint32_t i = 0; i < request->count; i++) {
        if (request->pages[i].lost || !is_unchanged(mender, i))
            continue;
        request->pages[kept] = request->pages[i];
        mender->stored_before[kept] = mender->stored_before[i];
        mender->keys[kept++] = mender->keys[i];
    }
    request->count = kept;
    request->done = batch_written;
    put_more_copies(mender->vault, request, leaving(mender));
}

static bool start_batch(struct mender *mender)
{
    struct vault_request *request = &mender->request;
    uint32_t numbers[VAULT_BATCH_PAGES];
    uint32_t count = number_list_take(&mender->window, mender->vault, numbers);
    request->count = 0;
    for (uint32_t i = 0; i < count; i++) {
        if (!needs_mending(mender, numbers[i]))
            continue;
        const struct deposit *deposit = deposit_at(mender->vault, numbers[i]);
        uint32_t at = request->count++;
        request->pages[at] = (struct vault_page){.data = mender->pages[at], .deposit = numbers[i]};
        mender->keys[at] = deposit->key;
        mender->stored_before[at] = deposit_blades(deposit, COPY_STORED);
    }
    if (request->count == 0)
        return false;
    request->done = batch_read;
    get_for_mending(mender->vault, request, leaving(mender));
    return true;
}

static void scan_slice(struct mender *mender)
{
    uint64_t end = min_u64(mender->vault->table.header->end, mender->cursor + SLICE_ENTRIES);
    for (; mender->cursor < end && mender->window.count < WINDOW_DEPOSITS; mender->cursor++)
        if (needs_mending(mender, mender->cursor))
            number_list_add(&mender->window, mender->cursor);
}

static bool has_work(const struct mender *mender)
{
    const struct deposit_table *table = &mender->vault->table;
    uint64_t stored = 0;
    for (int blade = 0; blade < MAX_BLADES; blade++)
        stored += table->copies[blade][COPY_STORED];
    return leaving(mender) || table->health.missing_copies > 0 ||
           (mender->is_asked && stored > table->health.live);
}

static uint64_t rest_ns(const struct mender *mender)
{
    return min_u64(MIN_REST_NS << min_u64(mender->futile_passes, 10), MAX_REST_NS);
}

static void end_pass(struct mender *mender)
{
    mender->in_pass = false;
    mender->futile_passes = mender->made_progress ? 0 : mender->futile_passes + 1;
    loop_start_timer(mender->vault->loop, &mender->timer, rest_ns(mender));
    drains_review(mender->vault, mend_is_stuck(mender->vault));
}

static void step(struct timer *timer)
{
    struct mender *mender = CONTAINER_OF(timer, struct mender, timer);
    struct vault *vault = mender->vault;
    survey(mender);
    if (!mender->in_pass) {
        if (vault->recovering || !has_work(mender)) {
            mender->futile_passes = 0;
            drains_review(vault, false);
            return;
        }
        mender->in_pass = true;
        mender->is_asked = mender->made_progress = false;
        mender->cursor = 1;
    }
    if (mender->window.count == 0)
        scan_slice(mender);
    if (mender->window.count == 0 && mender->cursor >= vault->table.header->end)
        end_pass(mender);
    else if (mender->window.count == 0 || !start_batch(mender))
        loop_start_timer(vault->loop, timer, 0);
}

void mend_soon(struct vault *vault)
{
    struct mender *mender = vault->mender;
    if (!mender)
        return;
    mender->is_asked = true;
    if (!mender->in_pass && !mender->timer.active)
        loop_start_timer(vault->loop, &mender->timer, MIN_REST_NS);
}

void mend_now(struct vault *vault)
{
    struct mender *mender = vault->mender;
    if (!mender)
        return;
    mender->is_asked = true;
    mender->futile_passes = 0;
    if (!mender->in_pass)
        loop_start_timer(vault->loop, &mender->timer, 0);
}

bool mend_is_stuck(const struct vault *vault)
{
    return vault->mender && vault->mender->futile_passes >= STUCK_AFTER_PASSES;
}

void mend_start(struct vault *vault)
{
    vault->mender = must_allocate(1, sizeof(*vault->mender));
    vault->mender->vault = vault;
    vault->mender->timer.expired = step;
}

void mend_close(struct vault *vault)
{
    if (!vault->mender)
        return;
    loop_stop_timer(vault->loop, &vault->mender->timer);
    free(vault->mender->window.numbers);
    free(vault->mender);
    vault->mender = NULL;
}
