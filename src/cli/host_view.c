#include "cli/host_view.h"

#include <inttypes.h>
#include <stdlib.h>

#include "cli/stats.h"
#include "service/grid.h"
#include "service/text.h"

#define SIZE_OF(key) format_size(json_get_count(host, key)).text

static void print_net_saving(FILE *out, const json_t *host)
{
    json_int_t saved = json_integer_value(json_object_get(host, "net_saved_bytes"));
    fprintf(out, "Saved   %s%s net, of the %s that the guests would use without memblade\n",
            saved < 0 ? "-" : "", format_size((uint64_t)llabs(saved)).text,
            SIZE_OF("demand_bytes"));
    fprintf(out, "  gain  %s remote, %s by sharing, %s as zeros\n", SIZE_OF("remote_bytes"),
            SIZE_OF("shared_saved_bytes"), SIZE_OF("zero_saved_bytes"));
    fprintf(out, "  cost  %s overhead", SIZE_OF("overhead_bytes"));
    if (json_get_count(host, "embedded_blade_bytes"))
        fprintf(out, ", %s in the embedded blade", SIZE_OF("embedded_blade_bytes"));
    uint64_t twice = excess_u64(
        json_get_count(host, "local_bytes") + json_get_count(host, "remote_bytes") +
            json_get_count(host, "shared_saved_bytes") + json_get_count(host, "zero_saved_bytes"),
        json_get_count(host, "demand_bytes"));
    if (twice >= MIB(1))
        fprintf(out, ", %s that forks share anyway", format_size(twice).text);
    fputc('\n', out);
}

void host_view_summary(FILE *out, const json_t *host)
{
    if (json_object_get(host, "net_saved_bytes"))
        print_net_saving(out, host);
    else
        fprintf(out, "Saved   %s by sharing, %s as zeros\n", SIZE_OF("shared_saved_bytes"),
                SIZE_OF("zero_saved_bytes"));
    text_print_line(out, "Local   %s of %s (peak %s), policy %s", SIZE_OF("local_bytes"),
                    SIZE_OF("local_limit_bytes"), SIZE_OF("local_peak_bytes"),
                    stat_text(host, "policy"));
    if (json_get_count(host, "local_auto"))
        fprintf(out, "  auto  %s is free, and %s is to be kept free\n", SIZE_OF("free_bytes"),
                SIZE_OF("keep_free_bytes"));
    fprintf(out, "Remote  %s", SIZE_OF("remote_bytes"));
    if (json_get_count(host, "spill_bytes"))
        fprintf(out, ", with %s in the spill file", SIZE_OF("spill_bytes"));
    fputc('\n', out);
}

size_t host_view_alarms(FILE *out, const json_t *host)
{
    size_t index;
    const json_t *alarm, *alarms = json_object_get(host, "alarms");
    json_array_foreach (alarms, index, alarm) {
        if (json_is_string(alarm))
            text_print_line(out, "ALARM   %s", json_string_value(alarm));
    }
    return json_array_size(alarms);
}

void host_view_troubles(FILE *out, const json_t *host)
{
    size_t index;
    const json_t *item;
    host_view_alarms(out, host);
    json_array_foreach (json_object_get(host, "guests"), index, item) {
        const char *reason = stat_text(item, "unmanaged_reason");
        if (json_get_count(item, "unmanaged_bytes"))
            text_print_line(out, "Warning %s of %s cannot be managed, and stays local%s%s",
                            format_size(json_get_count(item, "unmanaged_bytes")).text,
                            stat_text(item, "name"), *reason ? ": " : "", reason);
    }
    json_array_foreach (json_object_get(host, "unmanaged"), index, item) {
        text_print_line(out, "Warning %s (pid %" PRIu64 ") is not managed: %s",
                        stat_text(item, "name"), json_get_count(item, "pid"),
                        stat_text(item, "reason"));
    }
    if (json_get_count(host, "over_budget_bytes"))
        fprintf(out, "Warning %s over budget\n", SIZE_OF("over_budget_bytes"));
    if (json_get_count(host, "unshared_bytes"))
        fprintf(out, "Warning %s is left unshared; raise vm.max_map_count\n",
                SIZE_OF("unshared_bytes"));
}

void host_view_blades(FILE *out, const json_t *host, size_t width)
{
    const json_t *blades = json_object_get(host, "blades");
    if (json_array_size(blades) == 0)
        return;
    struct grid grid = grid_start("BLADE,STATE,PAGES,USED,ROOM,FILL,CAPACITY", 2);
    size_t index;
    const json_t *blade;
    json_array_foreach (blades, index, blade) {
        uint64_t used = json_get_count(blade, "used_bytes");
        uint64_t room = json_get_count(blade, "room_bytes");
        grid_add(&grid, "%s", stat_text(blade, "uri"));
        grid_add(&grid, "%s", stat_text(blade, "state"));
        grid_add(&grid, "%s", brief_count((double)json_get_count(blade, "pages")).text);
        grid_add(&grid, "%s", brief_size(used).text);
        grid_add(&grid, "%s", brief_size(room).text);
        if (used + room > 0)
            grid_add(&grid, "%.0f%%", 100.0 * (double)used / (double)(used + room));
        else
            grid_add(&grid, "-");
        grid_add(&grid, "%s", brief_size(json_get_count(blade, "capacity_bytes")).text);
    }
    fputc('\n', out);
    grid_finish(&grid, out, width);
}
