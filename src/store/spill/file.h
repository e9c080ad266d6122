/* The spill file's format, and blocking operations on it. One thread at a time.
 *
 * A header page, then segments: an index page of (key, checksum) pairs and the pages that it
 * describes. A page is written before its index entry, so a killed host leaves no entry without
 * its page. Nothing is synced: the guests would not outlive the machine either.
 */
#pragma once

#include "store/store.h"

struct spill_file;

/* Logs the cause and returns NULL, leaving untouched a file that is not ours. */
struct spill_file *spill_file_open(const char *path, const struct store_options *options);
void spill_file_close(struct spill_file *file, bool holds_nothing);
void spill_file_serve(struct spill_file *file, struct store_request *request);
struct store_status spill_file_status(const struct spill_file *file);
