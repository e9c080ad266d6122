/* Leaves the machine as it was found, however the benchmark ends.
 *
 * Each change is announced, before it is made, to a watchdog process in a session of its own. When
 * the benchmark's end of their socket closes, on exit, on a signal or after SIGKILL, the watchdog
 * reverses what is still outstanding, newest first. Unless it was killed outright, the benchmark
 * waits for that. So any code may call log_fatal(). All this is for the main thread only.
 */
#pragma once

#include <sys/types.h>

#include "base/util.h"

/* A function of this program. It must cope with a change that was announced but never made. */
typedef void undo_action(const char *subject, const char *detail);

/* Returns a number that is not 0. */
unsigned undo_push(undo_action *action, const char *subject, const char *detail);
/* Reverses one change now, and waits until that is done. Does nothing for 0. */
void undo_now(unsigned change);

/* A path in a private folder that is removed at the end. No two calls give the same one. The
 * caller frees it. */
char *scratch_path(const char *suffix);
/* A new folder on tmpfs. Undoing `change` removes it. The caller frees the name. */
char *scratch_ram_folder(unsigned *change);
