#include "agent/preload/qemu_options.h"

#include <string.h>

static bool starts_with(const char *text, const char *prefix)
{
    return strncmp(text, prefix, strlen(prefix)) == 0;
}

/* What follows a key, in key=value form or in JSON; NULL if the key is not there. */
static const char *setting_of(const char *value, const char *key)
{
    for (const char *at = value; (at = strstr(at, key)); at++) {
        const char *rest = at + strlen(key);
        size_t gap = strspn(rest, "\":= ");
        if ((at == value || strchr(",\"", at[-1])) && strcspn(rest, ":=") < gap)
            return rest + gap;
    }
    return NULL;
}

static bool is_turned_off(const char *value, const char *key)
{
    const char *setting = setting_of(value, key);
    return setting && (starts_with(setting, "off") || *setting == 'f' || *setting == 'n');
}

/* The first word, or the setting of the key that it stands for. */
static const char *first_setting(const char *value, const char *key)
{
    const char *setting = setting_of(value, key);
    return setting ? setting : value;
}

static uint64_t read_size(const char *text)
{
    static const char units[] = "BKMGTbkmgt";
    uint64_t number = 0;
    for (; *text >= '0' && *text <= '9'; text++)
        number = number * 10 + (uint64_t)(*text - '0');
    text += strspn(text, ".0123456789");
    const char *unit = memchr(units, *text, sizeof(units) - 1);
    return number << 10 * (unit ? (unit - units) % 5 : 2);
}

static void copy_name(const char *value, char *name, size_t room)
{
    const char *later = strstr(value, ",guest=");
    value = starts_with(value, "guest=") ? value + 6 : later ? later + 7 : value;
    size_t length = 0;
    for (; *value && length + 1 < room; value++) {
        if (*value == ',' && *++value != ',') /* a doubled comma is a comma */
            break;
        name[length++] = *value;
    }
    name[length] = '\0';
}

static enum pinning pinning_of(const char *option, const char *value)
{
    const char *driver = first_setting(value, "driver"), *type = first_setting(value, "type");
    bool is_device = strcmp(option, "device") == 0;
    if (is_device && starts_with(driver, "vfio-") && !starts_with(driver, "vfio-user"))
        return PINNED_BY_VFIO;
    if ((is_device && starts_with(driver, "vhost-vdpa")) ||
        (strcmp(option, "netdev") == 0 && starts_with(type, "vhost-vdpa")) ||
        ((strcmp(option, "blockdev") == 0 || strcmp(option, "drive") == 0) &&
         (starts_with(driver, "virtio-blk-vhost-vdpa"))))
        return PINNED_BY_VDPA;
    return NOT_PINNED;
}

void qemu_read_options(int count, char **arguments, struct qemu_options *options)
{
    for (int i = 1; i + 1 < count; i++) {
        if (arguments[i][0] != '-')
            continue;
        const char *option = arguments[i] + strspn(arguments[i], "-"), *value = arguments[i + 1];
        if (strcmp(option, "name") == 0)
            copy_name(value, options->name, sizeof(options->name));
        if (strcmp(option, "m") == 0)
            options->ram_bytes = read_size(first_setting(value, "size"));
        if (strcmp(option, "object") == 0 && strstr(value, "memory-backend"))
            options->forbids_merging |= is_turned_off(value, "merge");
        if (!options->pinning)
            options->pinning = pinning_of(option, value);
    }
}
