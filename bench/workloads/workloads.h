/* Workloads print one line of JSON after each step. With --wait, a workload answers once when it is
 * ready, and then once for each of these lines, until its input ends:
 *
 *   run COUNT     make COUNT accesses
 *   run-for NS    make accesses for this long (mstress)
 *   discard       discard a sixteenth of the pages (mstress)
 *   check         check every byte (mstress), or the tables (database)
 */
#pragma once

#include "harness/options.h"
#include "workloads/pattern.h"
#include "workloads/region.h"

/* The report made 10^8 accesses to 7 GB. */
#define ACCESSES_PER_PAGE 55

struct mstress_options {
    uint64_t size, threads, stride, pause_ns;
    double hot, hot_accesses, shareable, writes;
    const char *pattern;
    bool huge, time_faults;
};

#define MSTRESS_DEFAULTS                                                                           \
    ((struct mstress_options){.size = MIB(512),                                                    \
                              .threads = 1,                                                        \
                              .stride = 7,                                                         \
                              .hot = 0.1,                                                          \
                              .hot_accesses = 0.9,                                                 \
                              .shareable = 0.5,                                                    \
                              .writes = 0.5,                                                       \
                              .pattern = "hot-cold"})

#define MSTRESS_FLAGS(o, least_size)                                                               \
    FLAG_RANGE("size", FLAG_SIZE, &(o)->size, "Memory to use", least_size, GIB(16384)),            \
        FLAG_RANGE("threads", FLAG_COUNT, &(o)->threads, "Threads that share it", 1,               \
                   MOST_WRITERS),                                                                  \
        FLAG("hot", FLAG_FRACTION, &(o)->hot, "Pages that are hot"),                               \
        FLAG("hot-accesses", FLAG_FRACTION, &(o)->hot_accesses, "Accesses that go to hot pages"),  \
        FLAG("shareable", FLAG_FRACTION, &(o)->shareable, "Hot pages that come in equal pairs"),   \
        FLAG("writes", FLAG_FRACTION, &(o)->writes, "Accesses that write, except to those pairs"), \
        FLAG_ONE_OF("pattern", &(o)->pattern, "The order of accesses", PATTERN_NAMES),             \
        FLAG_RANGE("stride", FLAG_COUNT, &(o)->stride, "Pages in a strided step", 1, UINT32_MAX),  \
        FLAG("huge", FLAG_SWITCH, &(o)->huge, "Ask for transparent huge pages")

#define BARE_PAGER_FLAG(local)                                                                     \
    FLAG("bare-local", FLAG_SIZE, local, "Run under the bare pager, with this much local memory")

int workload_database(int argc, char **argv);
int workload_spin(int argc, char **argv);
int workload_mstress(int argc, char **argv);
int workload_stalls(int argc, char **argv);
int workload_bare_fault(int argc, char **argv);

/* Prints `stats` as one line, and takes it over. */
void workload_answer(json_t *stats);
/* Reads one line. False at the end of the input. */
bool workload_read_order(char verb[16], uint64_t *number);
