#include "cli/host_view.h"

#include <inttypes.h>

#include "cli/stats.h"
#include "service/grid.h"
#include "service/text.h"

#define SIZE_OF(key) format_size(stat_number(host, key)).text

void host_view_summary(FILE *out, const json_t *host)
{
    text_print_line(out, "Local   %s of %s (peak %s), policy %s", SIZE_OF("local_bytes"),
                    SIZE_OF("local_limit_bytes"), SIZE_OF("local_peak_bytes"),
                    stat_text(host, "policy"));
    fprintf(out, "Remote  %s", SIZE_OF("remote_bytes"));
    if (stat_number(host, "spill_bytes"))
        fprintf(out, ", with %s in the spill file", SIZE_OF("spill_bytes"));
    fprintf(out, "\nSaved   %s by sharing, %s as zeros\n", SIZE_OF("shared_saved_bytes"),
            SIZE_OF("zero_saved_bytes"));
}

void host_view_troubles(FILE *out, const json_t *host)
{
    size_t index;
    const json_t *item;
    json_array_foreach (json_object_get(host, "alarms"), index, item) {
        if (json_is_string(item))
            text_print_line(out, "ALARM   %s", json_string_value(item));
    }
    json_array_foreach (json_object_get(host, "unmanaged"), index, item) {
        text_print_line(out, "Warning %s (pid %" PRIu64 ") is not managed: %s",
                        stat_text(item, "name"), stat_number(item, "pid"),
                        stat_text(item, "reason"));
    }
    if (stat_number(host, "over_budget_bytes"))
        fprintf(out, "Warning %s over budget\n", SIZE_OF("over_budget_bytes"));
    if (stat_number(host, "missing_copies"))
        fprintf(out, "Warning %" PRIu64 " mirror copies are missing\n",
                stat_number(host, "missing_copies"));
    if (stat_number(host, "unshared_bytes"))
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
        uint64_t used = stat_number(blade, "used_bytes");
        uint64_t room = stat_number(blade, "room_bytes");
        grid_add(&grid, "%s", stat_text(blade, "uri"));
        grid_add(&grid, "%s", stat_text(blade, "state"));
        grid_add(&grid, "%s", brief_count((double)stat_number(blade, "pages")).text);
        grid_add(&grid, "%s", brief_size(used).text);
        grid_add(&grid, "%s", brief_size(room).text);
        if (used + room > 0)
            grid_add(&grid, "%.0f%%", 100.0 * (double)used / (double)(used + room));
        else
            grid_add(&grid, "-");
        grid_add(&grid, "%s", brief_size(stat_number(blade, "capacity_bytes")).text);
    }
    fputc('\n', out);
    grid_finish(&grid, out, width);
}
