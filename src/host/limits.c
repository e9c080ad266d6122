#include "host/limits.h"

#include <inttypes.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/file.h"
#include "base/log.h"
#include "base/units.h"
#include "host/tally.h"
#include "proto/annex.h"
#include "service/option_values.h"

#define USERS_PERCENT 90 /* of the budget, so that users cannot promise it all to themselves */
#define PRIVATE_RUN 1

static const char *const flags[LIMIT_COUNT] = {"--min", "--max", "--weight", "--slowdown"};

uint64_t limits_run(const struct guest *guest)
{
    if (guest->header->limits.run)
        return guest->header->limits.run;
    /* A run that named no group has one to itself. */
    return guest->header->terms.group[0] ? guest->id : guest->header->group_id;
}

uint64_t limits_weight(const struct guest *guest)
{
    return max_u64(guest->header->limits.weight, 1);
}

uint64_t limits_slowdown(const struct guest *guest)
{
    uint64_t own = guest->header->limits.slowdown;
    uint64_t slowdown = own ? own : guest->host->options->slowdown;
    return slowdown == SLOWDOWN_OFF ? 0 : slowdown;
}

bool limits_is_operator(uid_t user)
{
    return user == 0 || user == geteuid();
}

bool limits_may_change(const struct guest *guest, uid_t user)
{
    return limits_is_operator(user) || guest->header->limits.owner == user;
}

static uint64_t promised_to_run(const struct keyed_guest *first, const struct keyed_guest *end,
                                enum promised which)
{
    uint64_t floor = 0, at_home = 0;
    if (which == PROMISED_TO_USERS && limits_is_operator(first->guest->header->limits.owner))
        return 0;
    for (const struct keyed_guest *member = first; member < end; member++) {
        const struct guest *guest = member->guest;
        uint64_t size = guest->sizing.charged_local + guest->sizing.charged_remote;
        floor = max_u64(floor, guest->header->terms.min_bytes / PAGE_BYTES);
        if (which != PROMISED_AS_FLOORS && guest->header->limits.is_home)
            at_home += size + margin_above(size);
    }
    return max_u64(floor, at_home);
}

uint64_t limits_promised_pages(const struct host *host, enum promised which)
{
    struct keyed_guest *sorted = tally_sort(host, limits_run);
    uint64_t pages = 0;
    for (size_t first = 0, end; first < host->guest_count; first = end) {
        end = tally_end_of_key(host, sorted, first);
        pages += promised_to_run(sorted + first, sorted + end, which);
    }
    free(sorted);
    return pages;
}

/* Negative if more has been promised than may be. */
static int64_t unpromised_bytes(const struct host *host, uid_t user)
{
    int64_t left =
        (int64_t)host->limit_pages - (int64_t)limits_promised_pages(host, PROMISED_TO_ALL);
    int64_t for_users = (int64_t)(host->limit_pages * USERS_PERCENT / 100) -
                        (int64_t)limits_promised_pages(host, PROMISED_TO_USERS);
    return (limits_is_operator(user) || left < for_users ? left : for_users) * (int64_t)PAGE_BYTES;
}

static const char *refuse_floor(const struct host *host, uid_t user, int64_t most_bytes)
{
    return option_phrase(
        "--min is more than the %s of its budget that the host has not promised%s; lower it, or %s",
        format_size(most_bytes > 0 ? (uint64_t)most_bytes : 0).text,
        limits_is_operator(user) ? "" : " and lets users reserve",
        host->options->local_bytes == LOCAL_AUTO ? "free some memory"
                                                 : "raise the budget with `memblade set --local`");
}

const char *limits_check_floors(const struct host *host, uid_t user, uint64_t min_bytes)
{
    int64_t left = unpromised_bytes(host, user);
    return left < 0 ? refuse_floor(host, user, left + (int64_t)min_bytes) : NULL;
}

const char *limits_check_value(enum limit limit, uint64_t value)
{
    if (limit == LIMIT_MAX && value && value < HOST_MIN_LOCAL)
        return "--max must be at least 1M; did you leave out the unit?";
    if (limit == LIMIT_MIN && value > HOST_MOST_LOCAL)
        return "--min may be 1P at most";
    if (limit == LIMIT_WEIGHT && value > WEIGHT_MOST)
        return "--weight must be from 1 to 10000";
    if (limit == LIMIT_SLOWDOWN && value > SLOWDOWN_MOST && value != SLOWDOWN_OFF)
        return "--slowdown must be from 0.01% to 90%, or off";
    return NULL;
}

static const char *check_request(const struct host *host, enum limit limit, uint64_t value,
                                 uid_t user, uint64_t granted)
{
    uint64_t most = max_u64(host->options->user_max_weight, granted);
    if (limit == LIMIT_WEIGHT && value > most && !limits_is_operator(user))
        return option_phrase("users may choose a --weight of %" PRIu64 " at most; lower it, or ask "
                             "the host's operator to raise --user-max-weight",
                             most);
    return limits_check_value(limit, value);
}

/* The larger this is, the more memory the guest may keep. */
static uint64_t generosity(enum limit limit, uint64_t value)
{
    if (limit == LIMIT_SLOWDOWN)
        return value == SLOWDOWN_OFF || value == 0 ? UINT64_MAX : SLOWDOWN_WHOLE - value;
    return limit == LIMIT_MAX && value == 0 ? UINT64_MAX : value;
}

static void store(struct guest_header *header, enum limit limit, uint64_t value)
{
    if (limit == LIMIT_MIN)
        header->terms.min_bytes = value;
    else if (limit == LIMIT_MAX)
        header->terms.max_bytes = value;
    else if (limit == LIMIT_WEIGHT)
        header->limits.weight = (uint16_t)value;
    else
        header->limits.slowdown = (uint16_t)value;
}

const char *limits_change(struct guest *guest, enum limit limit, uint64_t value, uid_t user)
{
    struct guest_limits *limits = &guest->header->limits;
    bool is_bounded = limits->bounded >> limit & 1;
    const char *refusal =
        check_request(guest->host, limit, value, user, is_bounded ? limits->bounds[limit] : 0);
    if (refusal)
        return refusal;
    if (limits_is_operator(user)) {
        limits->bounded |= 1U << limit;
        limits->bounds[limit] = value;
    } else if (is_bounded && generosity(limit, value) > generosity(limit, limits->bounds[limit])) {
        return option_phrase("the host's operator has set this guest's %s, and you may not loosen "
                             "it; ask them",
                             flags[limit]);
    }
    store(guest->header, limit, value);
    return NULL;
}

const char *limits_change_home(struct guest *guest, bool is_home, uid_t user)
{
    struct guest_limits *limits = &guest->header->limits;
    if (is_home && !limits_is_operator(user) &&
        limits->bounded & (1U << LIMIT_MIN | 1U << LIMIT_SLOWDOWN))
        return "the host's operator has set this guest's --min or --slowdown, which --home would "
               "override; ask them";
    limits->is_home = is_home;
    return NULL;
}

const char *limits_admit(struct host *host, const struct ticket *asked, uid_t user)
{
    struct annex annex = annex_read(asked);
    const uint64_t values[LIMIT_COUNT] = {asked->terms.min_bytes, asked->terms.max_bytes,
                                          annex.weight, annex.slowdown};
    const char *refusal = NULL;
    for (enum limit limit = 0; !refusal && limit < LIMIT_COUNT; limit++)
        refusal = check_request(host, limit, values[limit], user, 0);
    if (refusal || asked->terms.min_bytes == 0)
        return refusal;
    int64_t left = unpromised_bytes(host, user);
    return (int64_t)asked->terms.min_bytes > left ? refuse_floor(host, user, left) : NULL;
}

static uint64_t seal_of(const struct host *host, const struct ticket *ticket, struct annex annex)
{
    uint8_t sealed[SECRET_BYTES + sizeof(annex)];
    uint64_t seal[SECRET_BYTES / sizeof(uint64_t)];
    annex.run = 0;
    memcpy(mempcpy(sealed, ticket->seal, SECRET_BYTES), &annex, sizeof(annex));
    state_seal(&host->state, sealed, sizeof(sealed), (uint8_t *)seal);
    return seal[0] | 1;
}

void limits_seal(const struct host *host, const struct ticket *asked, uid_t user,
                 struct ticket *ticket)
{
    uint32_t nonce;
    fill_random(&nonce, sizeof(nonce));
    struct annex annex = annex_read(asked);
    annex.nonce = nonce;
    annex.owner = user;
    annex.run = seal_of(host, ticket, annex);
    annex_write(ticket, annex);
}

/* What `set` has changed holds for a run's later processes too. Returns whether it has any now. */
static bool follow_run(const struct host *host, struct guest_header *header)
{
    const struct guest *guest, *kin = NULL;
    bool is_namesake = false;
    TAILQ_FOREACH (guest, &host->guests, link) {
        if (!is_namesake && guest->header->limits.run == header->limits.run) {
            kin = guest;
            is_namesake = strcmp(guest->header->name, header->name) == 0;
        }
    }
    if (!kin)
        return false;
    const struct guest_limits *limits = &kin->header->limits;
    header->terms.min_bytes = kin->header->terms.min_bytes;
    header->limits.weight = limits->weight;
    header->limits.bounded =
        limits->bounded & (is_namesake ? ~0U : 1U << LIMIT_MIN | 1U << LIMIT_WEIGHT);
    memcpy(header->limits.bounds, limits->bounds, sizeof(limits->bounds));
    if (is_namesake) {
        header->terms.max_bytes = kin->header->terms.max_bytes;
        header->limits.slowdown = limits->slowdown;
    }
    return true;
}

/* A ticket reserves nothing, so others may have been promised the memory since. */
static void fit_floor(const struct host *host, struct guest_header *header)
{
    int64_t left = unpromised_bytes(host, header->limits.owner);
    if ((int64_t)header->terms.min_bytes <= left)
        return;
    header->terms.min_bytes = left > 0 ? (uint64_t)left : 0;
    log_warning("%s gets a --min of only %s: no more of the budget is left to promise",
                header->name, format_size(header->terms.min_bytes).text);
}

void limits_join(const struct host *host, const struct ticket *ticket, uid_t user,
                 struct guest_header *header)
{
    struct annex annex = annex_read(ticket);
    if (host->options->is_private) {
        annex.run = PRIVATE_RUN;
        annex.owner = geteuid();
    } else if (annex.run != seal_of(host, ticket, annex)) {
        uint64_t run;
        fill_random(&run, sizeof(run));
        annex = (struct annex){ticket->terms.group[0] ? run | 1 : header->group_id, .owner = user};
    }
    header->limits = (struct guest_limits){annex.run, annex.owner, annex.weight, annex.slowdown,
                                           .is_home = host->is_home};
    if (!follow_run(host, header) && header->terms.min_bytes)
        fit_floor(host, header);
}
