#include "cli/options.h"

#include <string.h>

#include "base/clock.h"
#include "service/option_values.h"
#include "cli/settings.h"
#include "service/nearest.h"

#define LEAST_CAPACITY MIB(1)
#define LEAST_FLOOR KIB(64)
#define LONGEST_SOCKET 107
#define FOR_ADMIN (FOR_STAT | FOR_SET | FOR_DRAIN)

#define INTO(member, reader) .read = (reader), .offset = offsetof(struct settings, member)
#define REPEATS(limit, count) .repeats = (limit), .count_offset = offsetof(struct settings, count)

const struct option option_table[] = {
    {"host", "SOCKET", "Join this host instead of starting a private one", FOR_GUEST,
     INTO(guest.host, read_text), .most = LONGEST_SOCKET},
    {"name", "NAME", "The guest's name (default: QEMU's -name, or the program's)", FOR_GUEST,
     INTO(guest.name, read_text)},
    {"share", "GROUP", "Share identical pages with the other guests of this group", FOR_GUEST,
     INTO(guest.share, read_text)},
    {"no-share", NULL, "Share nothing, not even within the guest", FOR_GUEST,
     INTO(guest.no_share, read_switch)},
    {"min", "SIZE", "Local memory that this guest may always keep", FOR_GUEST,
     INTO(guest.min_bytes, read_size), .least = LEAST_FLOOR, .zero_allowed = true},
    {"max", "SIZE", "The most local memory that this guest may use", FOR_GUEST,
     INTO(guest.max_bytes, read_size), .least = HOST_MIN_LOCAL},
    {"stats", "FILE", "Write the private host's final statistics here, as JSON", FOR_GUEST,
     INTO(guest.stats, read_text)},
    {"argv0", "NAME", "Give the command this name as its argument 0", FOR_GUEST,
     INTO(guest.argv0, read_text)},

    {"listen", "SOCKET", "The Unix socket that guests and commands connect to", FOR_HOST_DAEMON,
     INTO(host.listen, read_text), .most = LONGEST_SOCKET},
    {"state-dir", "FOLDER", "Where state outlives a restart; on tmpfs (default: in /dev/shm)",
     FOR_HOST_DAEMON, INTO(host.state_dir, read_text)},
    {"private", NULL, NULL, FOR_HOST_DAEMON, INTO(host.is_private, read_switch)},
    {"local", "SIZE", "Local memory for all guests (default: half of what is available)", FOR_HOST,
     INTO(host.local_bytes, read_size), .least = HOST_MIN_LOCAL},
    {"policy", "NAME", "Replacement policy: adaptive (default), clock or round-robin", FOR_HOST,
     INTO(host.policy, read_policy)},
    {"scan-cpu", "PERCENT", "Share of one core spent finding identical pages (default: 20)",
     FOR_HOST, INTO(host.scan_cpu_percent, read_percent), .most = 1000},
    {"socket-group", "GROUP", "Let members of this Unix group connect", FOR_HOST,
     INTO(host.socket_group, read_text)},
    {"allow", "RULE", "Who may join a share group: GROUP=USER,@UNIXGROUP,...; repeatable", FOR_HOST,
     INTO(host.allow, read_share_rule), REPEATS(HOST_MAX_RULES, host.allow_count)},
    {"blade", "URI", "Keep remote pages here; repeatable (default: an embedded blade)", FOR_HOST,
     INTO(host.blades, read_text), REPEATS(HOST_MAX_BLADES, host.blade_count)},
    {"copies", "N", "Keep each remote page on N blades (default: 1)", FOR_HOST,
     INTO(host.copies, read_number), .least = 1, .most = HOST_MAX_COPIES},
    {"spill", "FILE", "Where pages go when every blade is full", FOR_HOST,
     INTO(host.spill, read_text)},
    {"key-file", "FILE", "The key for network blades, from 'memblade keygen'", FOR_HOST,
     INTO(host.key_file, read_text)},
    {"insecure", NULL, "Use network blades with no key and no encryption", FOR_HOST,
     INTO(host.insecure, read_switch)},
    {"host-name", "NAME", "What blades call this host (default: the machine's name)", FOR_HOST,
     INTO(host.host_name, read_text)},
    {"blade-min", "SIZE", "Capacity that each blade must guarantee this host", FOR_HOST,
     INTO(host.blade_min_bytes, read_size), .least = LEAST_FLOOR, .zero_allowed = true},
    {"blade-max", "SIZE", "The most capacity to use on each blade", FOR_HOST,
     INTO(host.blade_max_bytes, read_size), .least = LEAST_FLOOR},
    {"blade-weight", "N", "This host's claim on a blade's spare capacity (default: 1)", FOR_HOST,
     INTO(host.blade_weight, read_number), .least = 1, .most = 10000},
    {"blade-timeout", "DURATION",
     "Silence after which a blade counts as down (default: 5s, or 3s for Redis)", FOR_HOST,
     INTO(host.blade_timeout_ns, read_duration), .least = MILLISECONDS(10)},
    {"metrics", "ADDR:PORT", "Serve Prometheus metrics here", FOR_HOST,
     INTO(host.metrics, read_text)},

    {"listen", "URI", "Where hosts connect; repeatable", FOR_BLADE_DAEMON,
     INTO(blade.listen, read_text), REPEATS(BLADE_MAX_LISTENERS, blade.listen_count)},
    {"key-file", "FILE", "The keys that hosts may use, one for each tenant", FOR_BLADE_DAEMON,
     INTO(blade.key_file, read_text)},
    {"insecure", NULL, "Serve the network with no key and no encryption", FOR_BLADE_DAEMON,
     INTO(blade.insecure, read_switch)},
    {"state-dir", "FOLDER", "Keep the pool here, on tmpfs, so that it outlives a restart",
     FOR_BLADE_DAEMON, INTO(blade.state_dir, read_text)},
    {"expire", "DURATION", "Drop a host's pages once it is absent this long (default: never)",
     FOR_BLADE_DAEMON, INTO(blade.expire_ns, read_duration)},
    {"max-connections", "N", "Refuse connections beyond this many (default: 1024)",
     FOR_BLADE_DAEMON, INTO(blade.max_connections, read_number), .least = 1, .most = 65536},
    {"metrics", "ADDR:PORT", "Serve Prometheus metrics here", FOR_BLADE_DAEMON,
     INTO(blade.metrics, read_text)},
    {"quiet", NULL, "Log only warnings and errors", FOR_BLADE_DAEMON,
     INTO(blade.quiet, read_switch)},
    {"capacity", "SIZE", "Memory that the pool may use", FOR_POOL,
     INTO(blade.capacity_bytes, read_size), .least = LEAST_CAPACITY},
    {"compress", "lz4|none", "How to compress pages (default: lz4)", FOR_POOL,
     INTO(blade.compress, read_compression)},
    {"backing", "FILE", "Keep the pool in this file or DAX device, to outlive the process",
     FOR_POOL, INTO(blade.backing, read_text)},
    {"latency", "DURATION", "Emulate a link with this delay, such as 4us", FOR_POOL,
     INTO(blade.latency_ns, read_duration)},
    {"bandwidth", "RATE", "Emulate a link of this speed, such as 1GB/s", FOR_POOL,
     INTO(blade.bytes_per_second, read_rate), .least = KIB(64), .zero_allowed = true},

    {"config", "FILE", "Read options from this INI file; flags win", FOR_CONFIG,
     INTO(config, read_text)},

    {"host", "SOCKET", "The host to ask (default: " SYSTEM_HOST_SOCKET ")", FOR_ADMIN | FOR_TOP,
     INTO(admin.host, read_text), .most = LONGEST_SOCKET},
    {"host", "SOCKET", "Also check that this host admits you", FOR_DOCTOR,
     INTO(admin.host, read_text), .most = LONGEST_SOCKET},
    {"blade", "URI", "Ask this blade instead of a host", FOR_STAT | FOR_SET,
     INTO(admin.blade, read_text)},
    {"blade", "URI", "The blade to empty, as 'memblade stat' lists it", FOR_DRAIN,
     INTO(admin.blade, read_text)},
    {"key-file", "FILE", "The key for a network blade", FOR_ADMIN, INTO(admin.key_file, read_text)},
    {"insecure", NULL, "Talk to a network blade with no key and no encryption", FOR_ADMIN,
     INTO(admin.insecure, read_switch)},
    {"json", NULL, "Print every figure, as JSON", FOR_STAT, INTO(admin.json, read_switch)},
    {"local", "SIZE", "A host's new budget of local memory", FOR_SET,
     INTO(admin.local_bytes, read_size), .least = HOST_MIN_LOCAL},
    {"lost", "URI", "Tell a host that this blade and its pages are gone for good", FOR_SET,
     INTO(admin.lost, read_text)},
    {"capacity", "SIZE", "A blade's new capacity", FOR_SET, INTO(admin.capacity_bytes, read_size),
     .least = LEAST_CAPACITY},
    {"forget", "HOST", "Make a blade drop the pages of this dead host", FOR_SET,
     INTO(admin.forget, read_text)},
    {"undo", NULL, "Let the blade take pages again", FOR_DRAIN, INTO(admin.undo, read_switch)},
    {"interval", "DURATION", "Time between updates (default: 1s)", FOR_TOP,
     INTO(admin.interval_ns, read_duration), .least = MILLISECONDS(100)},
    {"tenant", "NAME", "The tenant that the key belongs to (default: a random name)", FOR_KEYGEN,
     INTO(admin.tenant, read_text)},
    {0},
};

const struct option *option_find(const char *name, unsigned scopes)
{
    for (const struct option *option = option_table; option->name; option++)
        if (option->scopes & scopes && strcmp(option->name, name) == 0)
            return option;
    return NULL;
}

const char *option_nearest(const char *name, unsigned scopes)
{
    const char *known[COUNT_OF(option_table)];
    size_t count = 0;
    for (const struct option *option = option_table; option->name; option++)
        if (option->scopes & scopes && option->help)
            known[count++] = option->name;
    return nearest_word(name, known, count);
}
