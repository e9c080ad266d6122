#include "plan/inputs.h"

#include <jansson.h>
#include <math.h>
#include <string.h>

#include "base/log.h"

#define RESULTS_FORMAT 1
#define MOST_SAVED 0.99

static const char *text_of(const json_t *object, const char *key)
{
    const char *text = json_string_value(json_object_get(object, key));
    return text ? text : "";
}

/* `key` in the row of that configuration which has the most guests, or NAN. */
static double at_most_guests(const json_t *rows, enum configuration configuration, const char *key)
{
    double value = NAN;
    json_int_t most = 0;
    size_t index;
    const json_t *row;
    json_array_foreach (rows, index, row) {
        json_int_t guests = json_integer_value(json_object_get(row, "guests"));
        const json_t *measured = json_object_get(row, key);
        if (strcmp(text_of(row, "configuration"), configurations[configuration].name) == 0 &&
            json_is_number(measured) && guests > most) {
            most = guests;
            value = json_number_value(measured);
        }
    }
    return value;
}

/* Base is not taken: it is Max with less memory, so any difference between them is noise. */
static bool take_stats(const char *path, const json_t *rows, struct plan_inputs *inputs)
{
    bool found = false;
    for (enum configuration i = CONFIGURATION_CBPS; i < CONFIGURATION_COUNT; i++) {
        double speed = at_most_guests(rows, i, "versus_max");
        if (isnan(speed))
            continue;
        if (speed <= 0 || speed > 100) {
            log_error("%s: %s cannot run at %g times Max's speed; measure it again", path,
                      configurations[i].name, speed);
            return false;
        }
        inputs->demand.speed[i] = speed;
        inputs->speed_measured[i] = found = true;
    }
    double saved = at_most_guests(rows, CONFIGURATION_CBPS, "saved_fraction");
    if (isnan(saved))
        saved = at_most_guests(rows, CONFIGURATION_DM_CBPS, "shared_fraction");
    if (!isnan(saved)) {
        inputs->demand.saved = fmin(fmax(saved, 0), MOST_SAVED);
        inputs->saved_source = "measured";
    }
    inputs->emulated = json_is_true(json_object_get(json_array_get(rows, 0), "emulated"));
    if (!found)
        log_error("%s has no throughput for CBPS, DM or DM+CBPS; measure at least one", path);
    return found;
}

bool inputs_read_results(const char *path, struct plan_inputs *inputs)
{
    json_error_t error;
    json_t *results = json_load_file(path, 0, &error);
    bool good = false;
    if (!results && json_error_code(&error) == json_error_cannot_open_file)
        log_error("%s", error.text);
    else if (!strstr(text_of(results, "benchmark"), "consolidation"))
        log_error("%s is not the JSON file that `memblade bench consolidation` writes%s%s", path,
                  results ? "" : ": ", results ? "" : error.text);
    else if (json_integer_value(json_object_get(results, "format")) != RESULTS_FORMAT)
        log_error("%s comes from another version of memblade; run the benchmark again", path);
    else
        good = take_stats(path, json_object_get(results, "rows"), inputs);
    if (good && !json_is_true(json_object_get(results, "complete")))
        log_warning("%s is from a run that did not finish", path);
    json_decref(results);
    return good;
}
