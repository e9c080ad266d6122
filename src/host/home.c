#include "host/home.h"

#include "base/log.h"
#include "base/units.h"
#include "host/export.h"
#include "host/tally.h"
#include "service/option_values.h"

#define SIZE(pages) format_size((pages) * PAGE_BYTES).text

/* Pages that leave an embedded blade make room for themselves. */
static uint64_t room_at_home(struct host *host, bool for_all)
{
    uint64_t remote = 0, coming = 0;
    const struct guest *guest;
    TAILQ_FOREACH (guest, &host->guests, link) {
        remote += guest->sizing.charged_remote;
        coming += for_all || guest->header->limits.is_home ? guest->sizing.charged_remote : 0;
    }
    if (host->options->local_bytes != LOCAL_AUTO || remote == 0)
        return host->limit_pages;
    uint64_t embedded = vault_memory(host->vault).page_bytes / PAGE_BYTES;
    return host->limit_pages + (uint64_t)((double)embedded * (double)coming / (double)remote);
}

static const char *own_obstacle(const struct guest *guest)
{
    const char *name = guest->header->name;
    uint64_t needed = tally_private_room(guest), max = guest->header->terms.max_bytes / PAGE_BYTES;
    bool is_away = guest_stat(guest, STAT_REMOTE) || tally_shared_away(guest);
    if (max && needed > max)
        return option_phrase("%s needs %s, and its --max is %s; add --max off", name, SIZE(needed),
                             SIZE(max));
    if (needed > pressure_most_for(guest))
        return option_phrase("%s needs %s, and its cgroup has room for %s; raise that limit", name,
                             SIZE(needed), SIZE(pressure_most_for(guest)));
    if (is_away && !guest->channel->condition.version[0])
        return option_phrase("%s was started by memblade 0.1, whose agent cannot come home; "
                             "restart it, or have it read all its memory",
                             name);
    return NULL;
}

static const char *common_obstacle(struct host *host)
{
    uint64_t needed = limits_promised_pages(host, PROMISED_TO_ALL),
             room = room_at_home(host, false);
    if (needed <= room)
        return NULL;
    return option_phrase("the pages cannot fit: with other guests' floors they need %s, and the "
                         "budget is %s; %s",
                         SIZE(needed), SIZE(room),
                         host->options->local_bytes == LOCAL_AUTO
                             ? "free some memory, or lower --keep-free"
                             : "raise it with 'memblade set --local'");
}

const char *home_obstacle(struct host *host)
{
    const char *obstacle = common_obstacle(host);
    const struct guest *guest;
    TAILQ_FOREACH (guest, &host->guests, link)
        if (!obstacle && guest->header->limits.is_home)
            obstacle = own_obstacle(guest);
    return obstacle;
}

void home_review(struct host *host)
{
    static uint64_t warned_ns;
    const char *obstacle = NULL;
    bool all_fit = true, checked = false;
    struct guest *guest;
    TAILQ_FOREACH (guest, &host->guests, link) {
        bool is_marked = guest->header->limits.is_home && !guest_is_export(guest);
        if (is_marked && !checked)
            all_fit = !(obstacle = common_obstacle(host));
        checked |= is_marked;
        const char *own = is_marked && all_fit ? own_obstacle(guest) : NULL;
        obstacle = own ? own : obstacle;
        guest->sizing.is_coming_home = is_marked && all_fit && !own;
    }
    if (obstacle && log_is_due(&warned_ns))
        log_warning("--home is suspended: %s", obstacle);
}

bool home_would_fit_all(struct host *host)
{
    uint64_t needed = 0;
    const struct guest *guest;
    tally_guests(host);
    TAILQ_FOREACH (guest, &host->guests, link)
        needed += guest->sizing.charged_local + guest->sizing.charged_remote;
    return needed <= room_at_home(host, true);
}
