/* An alarm in a host's statistics: a sentence in "alarms", and a count in "alarm_counts" under its
 * kind. Each kind has a rule in packaging/alerts.yml and an answer in docs/alarms.md. */
#pragma once

#include <jansson.h>

/* Takes `sentence` over. */
static inline void alarm_add(json_t *stats, const char *kind, json_t *sentence)
{
    if (!json_object_get(stats, "alarms"))
        json_object_set_new(stats, "alarms", json_array());
    if (!json_object_get(stats, "alarm_counts"))
        json_object_set_new(stats, "alarm_counts", json_object());
    json_array_append_new(json_object_get(stats, "alarms"), sentence);
    json_t *counts = json_object_get(stats, "alarm_counts");
    json_int_t count = json_integer_value(json_object_get(counts, kind));
    json_object_set_new(counts, kind, json_integer(count + 1));
}
