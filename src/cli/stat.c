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
        grid_add(grid, "%s", brief_size(stat_number(object, *keys)).text);
}

static void print_guests(const json_t *guests)
{
    static const char *const sizes[] = {"managed_bytes", "local_bytes", "shared_bytes",
                                        "remote_bytes", NULL};
    if (json_array_size(guests) == 0) {
        puts("No guests.");
        return;
    }
    struct grid grid = grid_start("GUEST,GROUP,PID,SIZE,LOCAL,SHARED,REMOTE,READS,STALL", 2);
    size_t index;
    const json_t *guest;
    json_array_foreach (guests, index, guest) {
        const char *group = stat_text(guest, "group");
        grid_add(&grid, "%s", stat_text(guest, "name"));
        grid_add(&grid, "%s", *group ? group : "-");
        grid_add(&grid, "%" PRIu64, stat_number(guest, "pid"));
        add_sizes(&grid, guest, sizes);
        grid_add(&grid, "%s", brief_count((double)stat_number(guest, "remote_reads")).text);
        grid_add(&grid, "%s", brief_time((double)stat_number(guest, "stall_ns")).text);
    }
    grid_finish(&grid, stdout, output_width());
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
            printf("%8s", brief_size(stat_number(json_array_get(advice, i), "local_bytes")).text);
        fputs("\n    reads", stdout);
        for (size_t i = 0; i < json_array_size(advice); i++)
            printf("%7" PRIu64 "%%",
                   stat_number(json_array_get(advice, i), "remote_reads_percent"));
        putchar('\n');
    }
}

static void print_host(const json_t *host)
{
    host_view_summary(stdout, host);
    printf("Faults  %" PRIu64 "; %" PRIu64 " pages read from blades, %" PRIu64 " written\n",
           stat_number(host, "faults"), stat_number(host, "remote_reads"),
           stat_number(host, "remote_writes"));
    host_view_troubles(stdout, host);
    putchar('\n');
    print_guests(json_object_get(host, "guests"));
    host_view_blades(stdout, host, output_width());
    print_advice(json_object_get(host, "guests"));
}

static void print_blade(const json_t *blade)
{
    static const char *const sizes[] = {"logical_bytes", "used_bytes", "grant_bytes", "min_bytes",
                                        NULL};
    printf("Stored  %s of %s, holding %s of pages\n",
           format_size(stat_number(blade, "stored_bytes")).text,
           format_size(stat_number(blade, "capacity_bytes")).text,
           format_size(stat_number(blade, "logical_bytes")).text);
    printf("Saved   %s by deduplication, %s by compression\n\n",
           format_size(stat_number(blade, "dedup_saved_bytes")).text,
           format_size(stat_number(blade, "compression_saved_bytes")).text);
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
        uint64_t ceiling = stat_number(host, "max_bytes");
        grid_add(&grid, "%s", stat_text(host, "name"));
        grid_add(&grid, "%s", *tenant ? tenant : "-");
        grid_add(&grid, json_is_true(json_object_get(host, "connected")) ? "up" : "absent");
        add_sizes(&grid, host, sizes);
        grid_add(&grid, "%s", ceiling ? brief_size(ceiling).text : "-");
        grid_add(&grid, "%" PRIu64, stat_number(host, "weight"));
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
    } else {
        text_setup();
        (admin->blade ? print_blade : print_host)(stats);
    }
    json_decref(stats);
    return EXIT_SUCCESS;
}
