#include "host/alarms.h"

#include "host/export.h"

void alarms_describe_guest(const struct guest *guest, json_t *stats)
{
    json_int_t reads = 0;
    for (size_t i = STORE_REQUESTS; i < SHARE_REQUEST; i++)
        reads += guest->tasks[i].stage != TASK_IDLE;
    json_object_set_new(stats, "waiting_reads", json_integer(reads));
    export_describe(guest, stats);
}

void alarms_describe(struct host *host, json_t *stats)
{
    exports_add_alarms(host, stats);
    if (!json_object_get(stats, "alarm_counts"))
        json_object_set_new(stats, "alarm_counts", json_object());
}
