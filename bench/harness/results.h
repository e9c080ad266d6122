/* A benchmark's results are rows, each a JSON object. After every row they are saved as
 * FOLDER/NAME.json and, without nested members, FOLDER/NAME.csv, so an interrupted run keeps them:
 *
 *   {"format": 1, "benchmark": NAME, "version": "0.1.0", "started": "2026-01-31T12:00:00Z",
 *    "machine": {"kernel", "cpu", "cores", "memory_bytes"}, "settings": {FLAG: VALUE...},
 *    "complete": false, "rows": [...]}
 */
#pragma once

#include "harness/options.h"
#include "harness/table.h"

#define RESULTS_FORMAT 1

/* Start from RESULTS_DEFAULTS, and put RESULTS_FLAGS(&results) in the table of flags. */
struct results {
    const char *folder;
    bool json, markdown, quiet;
    json_t *document;
};

#define RESULTS_DEFAULTS ((struct results){.folder = "memblade-results"})
#define RESULTS_FLAGS(results)                                                                     \
    FLAG("out", FLAG_TEXT, &(results)->folder, "The folder for the JSON and CSV files"),           \
        FLAG("json", FLAG_SWITCH, &(results)->json, "Print JSON in place of the table"),           \
        FLAG("markdown", FLAG_SWITCH, &(results)->markdown, "Print the table as Markdown"),        \
        FLAG("quiet", FLAG_SWITCH, &(results)->quiet, "Show no progress")

/* Call after flags_read(). Fails at once if the folder cannot be written. */
void results_open(struct results *results, const char *name, const struct flag *flags);
/* Takes `row` over. */
void results_add(struct results *results, json_t *row);
/* Marks them complete, and prints them. */
void results_finish(struct results *results, const struct column *columns);
