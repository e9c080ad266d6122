#include "report.h"

#include <stdarg.h>
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

#include "scenario.h"
#include "scheduler.h"

bool is_tracing;

static uint64_t *met; /* shared by all seeds' processes */

static void print_line(const char *format, va_list arguments)
{
    printf("%11.6f %-8s ", (double)(time_now() - START_NS) / 1e9, task_name());
    vprintf(format, arguments);
    putchar('\n');
}

void trace_line(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    print_line(format, arguments);
    va_end(arguments);
}

void fail(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    printf("seed %lu: ", scenario.seed);
    print_line(format, arguments);
    va_end(arguments);
    fflush(stdout);
    _exit(1);
}

void dangers_start(void)
{
    met = mmap(NULL, DANGER_COUNT * sizeof(*met), PROT_READ | PROT_WRITE,
               MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    require(met != MAP_FAILED, "out of memory");
}

void meet(enum danger danger)
{
    met[danger]++;
}

bool dangers_were_all_met(void)
{
#define AS_TEXT(name) #name,
    static const char *const names[] = {DANGERS(AS_TEXT)};
    bool all = true;
    for (size_t i = 0; i < DANGER_COUNT; i++) {
        printf("%9lu %s%s\n", met[i], names[i], met[i] ? "" : ": no seed has tested this");
        all &= met[i] > 0;
    }
    return all;
}
