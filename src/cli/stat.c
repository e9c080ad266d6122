#include <inttypes.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "cli/admin.h"
#include "cli/commands.h"
#include "cli/host_view.h"
#include "cli/stats.h"
#include "service/grid.h"
#include "service/text.h"

/* Only a terminal has names cut to fit it. */
static size_t output_width(void)
{
    struct winsize size;
    return ioctl(STDOUT_FILENO, TIOCGWINSZ, &size) == 0 && size.ws_col ? size.ws_col : SIZE_MAX;
}

static void add_sizes(struct grid *grid, const json_t *object, const char *const *keys)
{
    for (; *keys; keys++)
        grid_add(grid, "%s", brief_size(json_get_count(object, *keys)).text);
}

static const char *text_or(const json_t *object, const char *key, const char *otherwise)
{
    return *stat_text(object, key) ? stat_text(object, key) : otherwise;
}

static void print_guests(const json_t *guests)
{
    struct grid grid =
        grid_start("GUEST,GROUP,PID,SIZE,LOCAL,SHARED,REMOTE,READS,STALL,SLOWDOWN", 2);
    size_t index;
    const json_t *guest;
    json_array_foreach (guests, index, guest) {
        grid_add(&grid, "%s", stat_text(guest, "name"));
        grid_add(&grid, "%s", text_or(guest, "group", "-"));
        grid_add(&grid, "%" PRIu64, json_get_count(guest, "pid"));
        grid_add(&grid, "%s", brief_size(json_get_count(guest, "managed_bytes")).text);
        grid_add(&grid, "%s", brief_size(stat_charged(guest, "local_bytes")).text);
        grid_add(&grid, "%s", brief_size(json_get_count(guest, "shared_bytes")).text);
        grid_add(&grid, "%s", brief_size(stat_charged(guest, "remote_bytes")).text);
        grid_add(&grid, "%s", brief_count((double)json_get_count(guest, "remote_reads")).text);
        grid_add(&grid, "%s", brief_time((double)json_get_count(guest, "stall_ns")).text);
        grid_add(&grid, "%s",
                 json_object_get(guest, "slowdown_ppm")
                     ? brief_percent(json_get_count(guest, "slowdown_ppm")).text
                     : "-");
    }
    grid_finish(&grid, stdout, output_width());
}

static void add_limit(struct grid *grid, const json_t *guest, const char *key)
{
    grid_add(grid, "%s",
             json_get_count(guest, key) ? brief_size(json_get_count(guest, key)).text : "-");
}

static void print_limits(const json_t *guests)
{
    struct grid grid = grid_start("LIMITS,VERSION,PRIVATE,MIN,MAX,CGROUP,WEIGHT,SLOWDOWN", 2);
    size_t index;
    const json_t *guest;
    json_array_foreach (guests, index, guest) {
        uint64_t slowdown = json_get_count(guest, "slowdown_limit_ppm");
        grid_add(&grid, "%s", stat_text(guest, "name"));
        grid_add(&grid, "%s", text_or(guest, "agent_version", "-"));
        grid_add(&grid, "%s", brief_size(json_get_count(guest, "local_bytes")).text);
        add_limit(&grid, guest, "min_bytes");
        add_limit(&grid, guest, "max_bytes");
        add_limit(&grid, guest, "cgroup_limit_bytes");
        grid_add(&grid, "%" PRIu64, max_u64(json_get_count(guest, "weight"), 1));
        if (json_get_count(guest, "home"))
            grid_add(&grid, "home");
        else if (slowdown)
            grid_add(&grid, "%g%%", (double)slowdown / 1e4);
        else
            grid_add(&grid, "off");
    }
    grid_finish(&grid, stdout, output_width());
}

static void print_guest_tables(const json_t *host)
{
    const json_t *guests = json_object_get(host, "guests");
    if (json_array_size(guests) == 0) {
        puts("No guests.");
        return;
    }
    print_guests(guests);
    if (json_object_get(host, "net_saved_bytes"))
        puts("SIZE is address space, touched or not. LOCAL and REMOTE divide each shared page\n"
             "among its sharers, and add up to the totals. SHARED counts it whole, if local.");
    putchar('\n');
    print_limits(guests);
    puts("MAX limits only PRIVATE local memory. MIN protects shared pages too.");
}

static void print_advice(const json_t *guests)
{
    bool headed = false;
    size_t index;
    const json_t *guest;
    json_array_foreach (guests, index, guest) {
        const json_t *advice = json_object_get(guest, "advice");
        if (json_array_size(advice) == 0)
            continue;
        if (!headed)
            puts("\nEstimated remote reads with other amounts of local memory (now = 100%):");
        headed = true;
        text_print_line(stdout, "  %s", stat_text(guest, "name"));
        fputs("    local", stdout);
        for (size_t i = 0; i < json_array_size(advice); i++)
            printf("%8s",
                   brief_size(json_get_count(json_array_get(advice, i), "local_bytes")).text);
        fputs("\n    reads", stdout);
        for (size_t i = 0; i < json_array_size(advice); i++)
            printf("%7" PRIu64 "%%",
                   json_get_count(json_array_get(advice, i), "remote_reads_percent"));
        putchar('\n');
    }
}

static void print_host(const json_t *host)
{
    host_view_summary(stdout, host);
    printf("Faults  %" PRIu64 "; %" PRIu64 " pages read from blades, %" PRIu64 " written\n",
           json_get_count(host, "faults"), json_get_count(host, "remote_reads"),
           json_get_count(host, "remote_writes"));
    host_view_troubles(stdout, host);
    putchar('\n');
    print_guest_tables(host);
    host_view_blades(stdout, host, output_width());
    print_advice(json_object_get(host, "guests"));
}

static bool print_shortage(const json_t *blade)
{
    if (*stat_text(blade, "shortage"))
        text_print_line(stdout, "ALARM   %s", stat_text(blade, "shortage"));
    return *stat_text(blade, "shortage");
}

static void print_blade(const json_t *blade)
{
    static const char *const sizes[] = {"logical_bytes", "used_bytes", "grant_bytes", "min_bytes",
                                        NULL};
    printf("Stored  %s of %s, holding %s of pages\n",
           format_size(json_get_count(blade, "stored_bytes")).text,
           format_size(json_get_count(blade, "capacity_bytes")).text,
           format_size(json_get_count(blade, "logical_bytes")).text);
    printf("Saved   %s by deduplication, %s by compression\n\n",
           format_size(json_get_count(blade, "dedup_saved_bytes")).text,
           format_size(json_get_count(blade, "compression_saved_bytes")).text);
    if (print_shortage(blade))
        putchar('\n');
    const json_t *hosts = json_object_get(blade, "hosts");
    if (json_array_size(hosts) == 0) {
        puts("No hosts.");
        return;
    }
    struct grid grid = grid_start("HOST,TENANT,STATE,LOGICAL,USED,GRANT,MIN,MAX,WEIGHT", 3);
    size_t index;
    const json_t *host;
    json_array_foreach (hosts, index, host) {
        const char *tenant = stat_text(host, "tenant");
        uint64_t ceiling = json_get_count(host, "max_bytes");
        grid_add(&grid, "%s", stat_text(host, "name"));
        grid_add(&grid, "%s", *tenant ? tenant : "-");
        grid_add(&grid, json_is_true(json_object_get(host, "connected")) ? "up" : "absent");
        add_sizes(&grid, host, sizes);
        grid_add(&grid, "%s", ceiling ? brief_size(ceiling).text : "-");
        grid_add(&grid, "%" PRIu64, json_get_count(host, "weight"));
    }
    grid_finish(&grid, stdout, output_width());
}

int command_stat(const struct settings *settings)
{
    const struct admin_options *admin = &settings->admin;
    struct wire_target blade = admin_blade(admin);
    json_t *stats = admin->blade
                        ? wire_admin_stat(&blade)
                        : admin_ask_host(admin, json_pack("{ss}", "op", "stat"), ADMIN_PATIENCE);
    if (!stats)
        return EXIT_FAILURE;
    if (admin->json) {
        /* In ASCII, so that no name can act on the terminal that shows it. */
        json_dumpf(stats, stdout, JSON_INDENT(2) | JSON_ENSURE_ASCII);
        putchar('\n');
    } else if (admin->check) {
        text_setup();
        if (host_view_alarms(stdout, stats) == 0 && !print_shortage(stats))
            puts("OK");
    } else {
        text_setup();
        (admin->blade ? print_blade : print_host)(stats);
    }
    bool failed = admin->check && (json_array_size(json_object_get(stats, "alarms")) > 0 ||
                                   *stat_text(stats, "shortage"));
    json_decref(stats);
    return failed ? EXIT_FAILURE : EXIT_SUCCESS;
}
