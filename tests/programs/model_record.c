/* The model's record of each page, and the report when memory disagrees with it. */
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "model.h"

static bool has(const struct page *page, unsigned with, unsigned without)
{
    return (page->flags & (with | without)) == with;
}

bool narrow(struct step *step, unsigned with, unsigned without)
{
    const struct page *pages = step->zone->pages;
    size_t first = step->first, limit = first + step->count;
    while (first < limit && !has(&pages[first], with, without))
        first++;
    size_t end = first;
    while (end < limit && has(&pages[end], with, without))
        end++;
    step->first = first;
    step->count = end - first;
    return step->count > 0;
}

void record(const struct step *step)
{
    int pid = getpid();
    for (struct page *page = step_pages(step); page < step_pages(step) + step->count; page++)
        page->history[page->events++ % HISTORY_LENGTH] = (struct event){
            step->name, page->content, step->serial, pid, step->first, step->count, step->via};
}

void render(const struct content *content, uint64_t *words)
{
    fill_page(words, content->key);
    for (size_t i = content->patch_first; i < content->patch_first + content->patch_words; i++)
        words[i] = content_word(content->patch_key, i);
}

static bool holds(const struct content *content, const void *seen)
{
    uint64_t words[PAGE_WORDS];
    render(content, words);
    return memcmp(words, seen, PAGE) == 0;
}

static void print_mapping(const void *address)
{
    FILE *maps = fopen("/proc/self/maps", "r");
    char line[512];
    void *start, *end;
    while (maps && fgets(line, sizeof(line), maps))
        if (sscanf(line, "%p-%p", &start, &end) == 2 && start <= address && address < end)
            dprintf(STDERR_FILENO, "  in %s", line);
}

static void print_history(const struct page *page, const uint64_t *seen)
{
    unsigned oldest = page->events > HISTORY_LENGTH ? page->events - HISTORY_LENGTH : 0;
    for (unsigned i = oldest; i < page->events; i++) {
        const struct event *event = &page->history[i % HISTORY_LENGTH];
        dprintf(STDERR_FILENO,
                "  #%" PRIu64 " pid %d: %s via %s on %u+%u left key %#" PRIx64 "%s%s\n",
                event->serial, event->pid, event->operation, via_names[event->via], event->first,
                event->count, event->content.key, event->content.patch_words ? ", patched" : "",
                holds(&event->content, seen) ? "  <- what was read" : "");
    }
}

static _Noreturn void report(const struct step *step, size_t index, const char *address,
                             const uint64_t *seen)
{
    const struct page *page = &step->zone->pages[index];
    dprintf(STDERR_FILENO,
            "model[%d]: WRONG BYTE in #%" PRIu64 " %s via %s: page %zu of zone %p, flags %#x: "
            "read %s, first word %#" PRIx64 "; a second read is %s\n",
            getpid(), step->serial, step->name, via_names[step->via], index, step->zone->start,
            page->flags, holds(&(struct content){0}, seen) ? "zeros" : "data", seen[0],
            holds(&page->content, address) ? "right" : "wrong too");
    print_history(page, seen);
    print_mapping(step->zone->start + index * PAGE);
    _exit(EXIT_WRONG_BYTE);
}

void report_crash(const struct zone *zones, size_t count, const char *address)
{
    for (const struct zone *zone = zones; zone < zones + count; zone++)
        if (zone->start <= address && address < zone->start + ZONE_BYTES)
            print_history(&zone->pages[(address - zone->start) / PAGE], (uint64_t[PAGE_WORDS]){1});
    print_mapping(address);
    die("SIGSEGV at %p", address);
}

static bool is_allowed(const struct page *page, const uint64_t *seen)
{
    uint64_t expected[PAGE_WORDS];
    render(&page->content, expected);
    if (!(page->flags & FREED))
        return memcmp(expected, seen, PAGE) == 0;
    /* It may have been dropped while it was being read. */
    for (size_t word = 0; word < PAGE_WORDS; word++)
        if (seen[word] && seen[word] != expected[word])
            return false;
    return true;
}

void verify_at(const struct step *step, const char *copy)
{
    uint64_t seen[PAGE_WORDS];
    for (size_t i = 0; i < step->count; i++) {
        memcpy(seen, copy + i * PAGE, PAGE);
        if (!is_allowed(&step_pages(step)[i], seen))
            report(step, step->first + i, copy + i * PAGE, seen);
    }
}

void verify_readable(struct step step)
{
    size_t end = step.first + step.count;
    while (narrow(&step, READABLE, 0)) {
        verify_at(&step, step_start(&step));
        step.first += step.count;
        step.count = end - step.first;
    }
}
