/* A guest that fills memory from a seed, keeps checking it, and obeys commands on its input.
 *
 * Once filled, and after each command, it prints one line of JSON: "done" (the command, or
 * "ready"), "pid", "address", "pages", "accesses" and "longest_stall_ms". These take
 * [FIRST [COUNT [STRIDE]]] in pages, and default to all:
 *
 *   verify    read and check           write    change one word, without reading first
 *   discard   MADV_DONTNEED            zero     write zeros
 *   restore   write the first content  pin      pin as a device would, until `unpin`
 *   fork      verify in a child
 *
 * `work N` makes N random checked accesses.
 *
 * `busy` and `idle` start and stop random checked accesses. `status` answers even while those are
 * stalled, and counts a stall that is still going on. `quit`, the end of input or the end of
 * --seconds verifies everything and exits; `exit` just exits. Exit codes are in common.h.
 */
#include <getopt.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "common.h"

#define MAX_THREADS 64
#define COMMON_SEED 0xc0ffee

static uint64_t mib = 32, seed = 1, common_percent, common_shift, scatter, period, zero_percent,
                threads = 1, write_percent = 20, hot_percent = 100, hot_share = 90, rate,
                start_busy, compressible;

static const struct setting {
    const char *name;
    uint64_t *value;
    bool is_flag;
    const char *help;
} settings[] = {
    {"mib", &mib, false, "memory to fill"},
    {"seed", &seed, false, "guests with different seeds have only --common in common"},
    {"common", &common_percent, false, "percent of pages, the first, that all guests have"},
    {"shift", &common_shift, false, "rotate the common pages by this many"},
    {"scatter", &scatter, true, "spread the common pages evenly instead"},
    {"period", &period, false, "the common pages repeat after this many"},
    {"zero", &zero_percent, false, "percent of pages, the last, filled with zeros"},
    {"compressible", &compressible, true, "three quarters of each page are zeros"},
    {"threads", &threads, false, "threads while busy"},
    {"writes", &write_percent, false, "percent of accesses that write"},
    {"hot", &hot_percent, false, "percent of pages, the first, that are hot"},
    {"hot-share", &hot_share, false, "percent of accesses that go to hot pages"},
    {"rate", &rate, false, "most accesses a second for each thread; 0 is no limit"},
    {"busy", &start_busy, true, "start busy"},
};

struct page_state {
    uint32_t writes : 31;
    uint32_t zeroed : 1;
};

struct worker {
    pthread_t thread;
    uint64_t random;
    _Atomic uint64_t access_began_ns; /* 0 between accesses */
};

static uint64_t (*memory)[PAGE_WORDS];
static struct page_state *states;
static size_t pages;
static struct worker workers[MAX_THREADS];
static atomic_bool busy;
static _Atomic uint64_t accesses, longest_stall_ns;

static uint64_t first_key(size_t page)
{
    size_t common_pages = pages * common_percent / 100;
    if (page >= pages - pages * zero_percent / 100)
        return 0;
    bool is_common = scatter ? page * common_percent % 100 < common_percent : page < common_pages;
    if (!is_common)
        return mix(seed, page);
    size_t place = scatter ? page : (page + common_shift) % common_pages;
    return mix(COMMON_SEED, period ? place % period : place);
}

static uint64_t stamp(size_t page)
{
    return mix(mix(seed, page), states[page].writes);
}

static void render(size_t page, uint64_t *words)
{
    fill_page(words, states[page].zeroed ? 0 : first_key(page));
    if (compressible)
        memset(words + PAGE_WORDS / 4, 0, PAGE / 4 * 3);
    if (states[page].writes)
        words[page % PAGE_WORDS] = stamp(page);
}

static void verify_page(size_t page)
{
    uint64_t expected[PAGE_WORDS];
    render(page, expected);
    expect_page(memory[page], expected, "steady");
}

static void write_page(size_t page)
{
    states[page].writes++;
    memory[page][page % PAGE_WORDS] = stamp(page);
}

static void restore_page(size_t page)
{
    states[page] = (struct page_state){0};
    render(page, memory[page]);
}

static void note_zeroed(size_t page)
{
    states[page] = (struct page_state){.zeroed = 1};
}

static void zero_page(size_t page)
{
    note_zeroed(page);
    memset(memory[page], 0, PAGE);
}

static void discard_page(size_t page)
{
    note_zeroed(page);
    REQUIRE(madvise(memory[page], PAGE, MADV_DONTNEED) == 0);
}

static void note_stall(uint64_t began_ns)
{
    uint64_t stall = now_ns() - began_ns, longest = longest_stall_ns;
    while (stall > longest && !atomic_compare_exchange_weak(&longest_stall_ns, &longest, stall))
        continue;
}

static void timed(struct worker *worker, void (*action)(size_t), size_t page)
{
    worker->access_began_ns = now_ns();
    action(page);
    note_stall(atomic_exchange(&worker->access_began_ns, 0));
    accesses++;
}

/* Each worker keeps to the pages whose number leaves its own as remainder, so none needs a lock. */
static size_t pick_page(struct worker *worker)
{
    size_t own = pages / threads, hot = own * hot_percent / 100, row;
    if (hot == own || (hot && random_below(&worker->random, 100) < hot_share))
        row = random_below(&worker->random, hot);
    else
        row = hot + random_below(&worker->random, own - hot);
    return row * threads + (size_t)(worker - workers);
}

static void work_once(struct worker *worker)
{
    bool writes = random_below(&worker->random, 100) < write_percent;
    timed(worker, writes ? write_page : verify_page, pick_page(worker));
}

static void *work(void *worker)
{
    uint64_t batch = rate / 100 + 1;
    while (busy) {
        for (uint64_t i = 0; i < batch; i++)
            work_once(worker);
        if (rate)
            usleep((useconds_t)(batch * 1000000 / rate));
    }
    return NULL;
}

static void set_busy(bool wanted)
{
    if (atomic_exchange(&busy, wanted) == wanted)
        return;
    for (struct worker *worker = workers; worker < workers + threads; worker++) {
        if (wanted)
            REQUIRE(pthread_create(&worker->thread, NULL, work, worker) == 0);
        else
            pthread_join(worker->thread, NULL);
    }
}

struct range {
    size_t first, count, stride;
};

static void each_page(struct range range, void (*action)(size_t))
{
    for (size_t page = range.first; page < range.first + range.count; page += range.stride)
        timed(&workers[0], action, page);
}

static void discard(struct range range)
{
    if (range.stride == 1)
        REQUIRE(madvise(memory[range.first], range.count * PAGE, MADV_DONTNEED) == 0);
    each_page(range, range.stride == 1 ? note_zeroed : discard_page);
}

static void verify_in_child(struct range range)
{
    pid_t child = fork();
    if (child == 0) {
        each_page(range, verify_page);
        _exit(0);
    }
    expect_success(child);
}

static void run_while_idle(const char *command, struct range range)
{
    static int ring = -1;
    if (strcmp(command, "verify") == 0)
        each_page(range, verify_page);
    else if (strcmp(command, "write") == 0)
        each_page(range, write_page);
    else if (strcmp(command, "restore") == 0)
        each_page(range, restore_page);
    else if (strcmp(command, "zero") == 0)
        each_page(range, zero_page);
    else if (strcmp(command, "discard") == 0)
        discard(range);
    else if (strcmp(command, "fork") == 0)
        verify_in_child(range);
    else if (strcmp(command, "pin") == 0)
        ring = pin_pages(memory[range.first], range.count);
    else if (strcmp(command, "unpin") == 0)
        unpin_pages(ring);
    else if (strcmp(command, "work") == 0)
        for (size_t i = 0; i < range.first; i++)
            work_once(&workers[i % threads]);
    else
        die("unknown command: %s", command);
}

static void reply(const char *command)
{
    for (size_t i = 0; i < threads; i++) {
        uint64_t began_ns = workers[i].access_began_ns;
        if (began_ns)
            note_stall(began_ns);
    }
    char line[512]; /* dprintf would use the heap, which may be remote */
    int length =
        snprintf(line, sizeof(line),
                 "{\"done\": \"%s\", \"pid\": %d, \"address\": %" PRIuPTR ", \"pages\": %zu, "
                 "\"accesses\": %" PRIu64 ", \"longest_stall_ms\": %" PRIu64 "}\n",
                 command, getpid(), (uintptr_t)memory, pages, (uint64_t)accesses,
                 longest_stall_ns / 1000000);
    if (write(STDOUT_FILENO, line, (size_t)length) != length)
        exit(EXIT_BROKEN);
}

static struct range parse_range(void)
{
    size_t numbers[] = {0, pages, 1};
    const char *word;
    for (size_t i = 0; i < COUNT_OF(numbers) && (word = strtok(NULL, " \n")); i++)
        numbers[i] = parse_number(word);
    size_t left = numbers[0] < pages ? pages - numbers[0] : 0;
    return (struct range){numbers[0], numbers[1] < left ? numbers[1] : left, numbers[2]};
}

static void obey_commands(void)
{
    static char line[256], input[256];
    setvbuf(stdin, input, _IOLBF, sizeof(input)); /* so that `status` needs no managed page */
    while (fgets(line, sizeof(line), stdin)) {
        const char *command = strtok(line, " \n");
        if (!command || strcmp(command, "quit") == 0)
            return;
        if (strcmp(command, "exit") == 0)
            _exit(0);
        if (strcmp(command, "busy") == 0 || strcmp(command, "idle") == 0) {
            set_busy(command[0] == 'b');
        } else if (strcmp(command, "status") != 0) {
            bool was_busy = busy;
            set_busy(false);
            run_while_idle(command, parse_range());
            set_busy(was_busy);
        }
        reply(command);
    }
}

static void parse_options(int argc, char **argv)
{
    struct option options[COUNT_OF(settings) + 1] = {0};
    for (size_t i = 0; i < COUNT_OF(settings); i++)
        options[i] = (struct option){settings[i].name, !settings[i].is_flag, NULL, 0};
    int found, index;
    while ((found = getopt_long(argc, argv, "", options, &index)) == 0)
        *settings[index].value = settings[index].is_flag ? 1 : parse_number(optarg);
    if (found == -1 && optind == argc && mib && threads && threads <= MAX_THREADS)
        return;
    for (size_t i = 0; i < COUNT_OF(settings); i++)
        fprintf(stderr, "  --%-13s %s\n", settings[i].name, settings[i].help);
    exit(EXIT_BROKEN);
}

int main(int argc, char **argv)
{
    parse_options(argc, argv);
    exit_on_sigbus();
    pages = mib * PAGES_PER_MIB;
    memory = map_pages(pages);
    states = map_unmanaged(pages * sizeof(*states));
    for (size_t i = 0; i < threads; i++)
        workers[i].random = mix(seed, ~i);

    struct range all = {0, pages, 1};
    each_page(all, restore_page);
    set_busy(start_busy);
    reply("ready");
    obey_commands();
    set_busy(false);
    each_page(all, verify_page);
    reply("quit");
    return 0;
}
