#include "cli/option_readers.h"

#include <string.h>

#include "base/units.h"
#include "host/options.h"
#include "proto/annex.h"

const char *read_policy(const struct option *option, const char *text, void *field)
{
    (void)option;
    for (enum policy policy = 0; policy < POLICY_COUNT; policy++) {
        if (strcasecmp(text, policy_name(policy)) == 0) {
            *(enum policy *)field = policy;
            return NULL;
        }
    }
    return "write adaptive, clock or round-robin";
}

const char *read_compression(const struct option *option, const char *text, void *field)
{
    (void)option;
    *(bool *)field = strcasecmp(text, "lz4") == 0;
    return *(bool *)field || strcasecmp(text, "none") == 0 ? NULL : "write lz4 or none";
}

const char *read_share_rule(const struct option *option, const char *text, void *field)
{
    const char *equals = strchr(text, '=');
    if (!equals || equals == text || !equals[1])
        return "write a share group and who may join it, such as web=alice,@admins";
    return read_text(option, text, field);
}

const char *read_budget(const struct option *option, const char *text, void *field)
{
    uint64_t *bytes = field;
    *bytes = LOCAL_AUTO;
    if (strcasecmp(text, "auto") == 0)
        return NULL;
    if (!strpbrk(text, "0123456789"))
        return "write auto, or a number and a unit, such as 512M or 1.5G";
    return read_size(option, text, field);
}

const char *read_ceiling(const struct option *option, const char *text, void *field)
{
    *(uint64_t *)field = 0;
    return strcasecmp(text, "off") == 0 ? NULL : read_size(option, text, field);
}

const char *read_keep_free(const struct option *option, const char *text, void *field)
{
    struct keep_free *keep = field;
    *keep = (struct keep_free){.is_given = true};
    if (!strchr(text, '%'))
        return read_size(option, text, &keep->bytes);
    if (parse_percent_hundredths(text, &keep->hundredths) || keep->hundredths >= 100 * 100)
        return "write a percentage under 100, such as 20%, or a size, such as 2G";
    return NULL;
}

const char *read_slowdown(const struct option *option, const char *text, void *field)
{
    (void)option;
    uint64_t *slowdown = field;
    *slowdown = SLOWDOWN_OFF;
    if (strcasecmp(text, "off") == 0)
        return NULL;
    if (parse_percent_hundredths(text, slowdown) || *slowdown == 0 || *slowdown > SLOWDOWN_MOST)
        return "write a percentage from 0.01 to 90, such as 5%, or off";
    return NULL;
}
