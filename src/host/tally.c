#include "host/tally.h"

#include <stdlib.h>

#include "base/log.h"

static uint64_t pages_of(const struct guest *guest, enum statistic which)
{
    return guest_stat(guest, which) / PAGE_BYTES;
}

uint64_t tally_shared_away(const struct guest *guest)
{
    return min_u64(guest->evicted_frames, pages_of(guest, STAT_SHARED));
}

uint64_t tally_shared_pages(const struct guest *guest)
{
    return excess_u64(pages_of(guest, STAT_SHARED), guest->evicted_frames);
}

uint64_t tally_private_room(const struct guest *guest)
{
    uint64_t pages = guest_local_pages(guest) + pages_of(guest, STAT_REMOTE);
    return pages + margin_above(pages);
}

/* Those that a blade has handed back. Their guests count them as remote. */
static uint64_t unmapped_frames(const struct host *host)
{
    uint64_t mapped = 0;
    const struct group *group;
    TAILQ_FOREACH (group, &host->groups, link)
        mapped += group->filled_frame_count;
    return excess_u64(host->filled_frames, mapped);
}

static int compare_keys(const void *left, const void *right)
{
    const struct keyed_guest *a = left, *b = right;
    if (a->key != b->key)
        return a->key < b->key ? -1 : 1;
    return (int)a->guest->serial - (int)b->guest->serial;
}

struct keyed_guest *tally_sort(const struct host *host, uint64_t (*key)(const struct guest *))
{
    struct keyed_guest *sorted = must_allocate(host->guest_count, sizeof(*sorted)), *next = sorted;
    struct guest *guest;
    TAILQ_FOREACH (guest, &host->guests, link)
        *next++ = (struct keyed_guest){key(guest), guest};
    qsort(sorted, (size_t)(next - sorted), sizeof(*sorted), compare_keys);
    return sorted;
}

size_t tally_end_of_key(const struct host *host, const struct keyed_guest *sorted, size_t first)
{
    size_t end = first;
    while (end < host->guest_count && sorted[end].key == sorted[first].key)
        end++;
    return end;
}

/* Hands out `left` in proportion to parts that add up to `parts`, to the last page. */
struct handout {
    uint64_t left;
    uint64_t parts;
};

static uint64_t hand_out(struct handout *handout, uint64_t part)
{
    part = min_u64(part, handout->parts);
    uint64_t given =
        part ? (uint64_t)((unsigned __int128)handout->left * part / handout->parts) : 0;
    handout->left -= given;
    handout->parts -= part;
    return given;
}

static void tally_group(const struct keyed_guest *first, const struct keyed_guest *end,
                        struct handout *unmapped)
{
    const struct group *group = first->guest->group;
    struct handout filled = {.left = group->filled_frame_count};
    struct handout away = {.left = group->frame_count - group->filled_frame_count};
    for (const struct keyed_guest *member = first; member < end; member++) {
        filled.parts += tally_shared_pages(member->guest);
        away.parts += tally_shared_away(member->guest);
    }
    for (const struct keyed_guest *member = first; member < end; member++) {
        const struct guest *guest = member->guest;
        struct guest_sizing *sizing = &member->guest->sizing;
        uint64_t remote = pages_of(guest, STAT_REMOTE), back = hand_out(unmapped, remote);
        sizing->shared_part = hand_out(&filled, tally_shared_pages(guest));
        sizing->charged_local = guest_local_pages(guest) + sizing->shared_part + back;
        sizing->charged_remote =
            excess_u64(remote, back) + hand_out(&away, tally_shared_away(guest));
    }
}

static uint64_t group_key(const struct guest *guest)
{
    return guest->group->id;
}

void tally_guests(struct host *host)
{
    struct keyed_guest *sorted = tally_sort(host, group_key);
    struct handout unmapped = {.left = unmapped_frames(host)};
    for (size_t i = 0; i < host->guest_count; i++)
        unmapped.parts += pages_of(sorted[i].guest, STAT_REMOTE);
    for (size_t first = 0, end; first < host->guest_count; first = end) {
        end = tally_end_of_key(host, sorted, first);
        tally_group(sorted + first, sorted + end, &unmapped);
    }
    free(sorted);
}
