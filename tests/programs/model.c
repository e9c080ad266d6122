/* The model test's threads, forks and options. model.h says what it is.
 *
 * usage: model [--seed N] [--mib N] [--threads N] [--operations N] [--via libc,syscall,inline]
 *              [--only OPERATION,...] [--without OPERATION,...] [--interactive]
 *
 * With --interactive it prints a line once filled, starts at the first line of input, and goes on
 * at least until the input ends. At the end it prints how often it did each operation, as JSON.
 */
#include <getopt.h>
#include <inttypes.h>
#include <malloc.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "model.h"

#define ZONES_ADDRESS ((char *)0x100000000000)
#define TALLY_PAGES 128
#define MAX_FORK_DEPTH 2
#define CHILD_OPERATIONS 150

enum reach {
    READS,   /* any zone, together with other readers */
    WRITES,  /* any zone */
    REMAPS,  /* any zone but the heap */
    HEAP,    /* the heap */
    NO_ZONE, /* takes its own locks, if any */
};

static bool op_tally(struct step *step);
static bool op_fork(struct step *step);

static struct operation {
    const char *name;
    bool (*run)(struct step *step);
    enum reach reach;
    unsigned weight;
    _Atomic uint64_t done;
} operations[] = {
    {"read", op_read, READS, 500, 0},
    {"copy-out", op_copy_out, READS, 100, 0},
    {"probe", op_probe, READS, 40, 0},
    {"write", op_write, WRITES, 120, 0},
    {"duplicate", op_duplicate, WRITES, 120, 0},
    {"zero", op_zero, WRITES, 30, 0},
    {"patch", op_patch, WRITES, 200, 0},
    {"copy-in", op_copy_in, WRITES, 80, 0},
    {"tally", op_tally, NO_ZONE, 200, 0},
    {"discard", op_discard, WRITES, 50, 0},
    {"free", op_free, WRITES, 20, 0},
    {"map", op_map, REMAPS, 30, 0},
    {"renew", op_renew, REMAPS, 6, 0},
    {"unmap", op_unmap, REMAPS, 20, 0},
    {"protect", op_protect, REMAPS, 40, 0},
    {"lock", op_lock, REMAPS, 16, 0},
    {"dont-fork", op_dont_fork, REMAPS, 10, 0},
    {"wipe-on-fork", op_wipe_on_fork, REMAPS, 10, 0},
    {"huge", op_huge, REMAPS, 4, 0},
    {"grow", op_grow, REMAPS, 16, 0},
    {"shrink", op_shrink, REMAPS, 10, 0},
    {"move", op_move, REMAPS, 20, 0},
    {"move-keep", op_move_keep, REMAPS, 14, 0},
    {"travel", op_travel, REMAPS, 20, 0},
    {"brk", op_brk, HEAP, 10, 0},
    {"fork", op_fork, NO_ZONE, 2, 0},
};

static uint64_t seed = 1, mib = 16, thread_count = 4, operation_count = 5000;
static unsigned allowed_vias = (1 << VIA_COUNT) - 1, total_weight, fork_depth;
static struct zone *zones;
static size_t zone_count; /* with the heap */
static struct worker workers[MAX_WORKERS];
static _Atomic uint64_t serial, last_serial;
static atomic_bool input_open;

/* Pages that all threads write at once, each to a word of its own. */
static volatile uint64_t (*tallies)[PAGE_WORDS];
static uint64_t expected_tallies[MAX_WORKERS][TALLY_PAGES];

static void verify_tally(size_t worker, size_t page)
{
    uint64_t seen = tallies[page][worker], expected = expected_tallies[worker][page];
    if (seen == expected)
        return;
    dprintf(STDERR_FILENO, "model[%d]: WRONG BYTE: tally at %p is %" PRIu64 ", not %" PRIu64 "\n",
            getpid(), (void *)&tallies[page][worker], seen, expected);
    _exit(EXIT_WRONG_BYTE);
}

static bool op_tally(struct step *step)
{
    size_t worker = step->worker->index, page = roll(step, TALLY_PAGES);
    for (uint64_t rounds = 1 + roll(step, 4000); rounds > 0; rounds--) {
        tallies[page][worker] = ++expected_tallies[worker][page];
        verify_tally(worker, page);
    }
    verify_tally(worker, roll(step, TALLY_PAGES));
    return true;
}

static struct step new_step(struct worker *worker, const char *name)
{
    struct step step = {.worker = worker, .name = name, .serial = ++serial, .count = ZONE_PAGES};
    do
        step.via = roll(&step, VIA_COUNT);
    while (!(allowed_vias & 1 << step.via));
    return step;
}

static struct operation *pick_operation(struct worker *worker)
{
    uint64_t ticket = random_below(&worker->random, total_weight);
    struct operation *operation = operations;
    for (; ticket >= operation->weight; operation++)
        ticket -= operation->weight;
    return operation;
}

/* Low zones are picked more often, so that high ones stay still for long enough to be shared. */
static void pick_run(struct step *step, enum reach reach)
{
    size_t heap = zone_count - 1;
    bool in_heap = reach == HEAP || (reach != REMAPS && roll(step, zone_count) == 0);
    step->zone = &zones[in_heap ? heap : roll(step, reach == READS ? heap : 1 + roll(step, heap))];
    uint64_t size = roll(step, 32);
    step->count = 1 + roll(step, size == 0 ? ZONE_PAGES / 2 : size < 10 ? 48 : 6);
    step->first = roll(step, ZONE_PAGES - step->count + 1);
}

static bool run_locked(struct step *step, const struct operation *operation)
{
    pick_run(step, operation->reach);
    pthread_rwlock_t *lock = &step->zone->lock;
    REQUIRE((operation->reach == READS ? pthread_rwlock_rdlock : pthread_rwlock_wrlock)(lock) == 0);
    bool done = operation->run(step);
    if (done && operation->reach != READS && roll(step, 4) == 0)
        verify_readable(*step);
    pthread_rwlock_unlock(lock);
    return done;
}

static void reap(struct worker *worker)
{
    if (worker->child)
        expect_success(worker->child);
    worker->child = 0;
}

static void *work(void *argument)
{
    struct worker *worker = argument;
    worker->file = memfd_create("model", 0);
    REQUIRE(worker->file >= 0 && ftruncate(worker->file, PAGE) == 0);
    while (serial < last_serial || input_open) {
        struct operation *operation = pick_operation(worker);
        struct step step = new_step(worker, operation->name);
        operation->done +=
            operation->reach == NO_ZONE ? operation->run(&step) : run_locked(&step, operation);
    }
    for (size_t page = 0; page < TALLY_PAGES; page++)
        verify_tally(worker->index, page);
    reap(worker);
    return NULL;
}

static void verify_everything(struct worker *worker, const char *name)
{
    struct step step = new_step(worker, name);
    for (step.zone = zones; step.zone < zones + zone_count; step.zone++) {
        for (size_t i = 0; i < ZONE_PAGES; i++) {
            struct page *page = &step.zone->pages[i];
            if ((page->flags & (MAPPED | READABLE)) != MAPPED)
                continue;
            REQUIRE(call_mprotect(step.via, step.zone->start + i * PAGE, PAGE, PROT_READ) == 0);
            page->flags |= READABLE;
            page->mapping = mix(step.serial, i);
        }
        verify_readable(step);
    }
}

static void inherit_zone(struct step step)
{
    step.count = 1;
    for (step.first = 0; step.first < ZONE_PAGES; step.first++) {
        struct page *page = step_pages(&step);
        page->flags &= ~LOCKED;
        if (page->flags & DONT_FORK) {
            note_unmapped(&step);
        } else if (page->flags & WIPE_ON_FORK) {
            page->content = (struct content){0};
            record(&step);
        }
    }
}

/* The parent's other threads went on changing one zone during the fork; the child replaces it. */
static _Noreturn void live_as_child(struct step *step, struct zone *changing)
{
    struct worker *worker = step->worker;
    fork_depth++;
    input_open = false;
    last_serial = serial + CHILD_OPERATIONS;
    worker->child = 0;
    worker->random = mix(worker->random, step->serial);
    for (step->zone = zones; step->zone < zones + zone_count; step->zone++) {
        pthread_rwlock_init(&step->zone->lock, NULL);
        if (step->zone == changing)
            op_map(step);
        else
            inherit_zone(*step);
    }
    if (roll(step, 4) == 0)
        _exit(0);
    work(worker);
    verify_everything(worker, "verify in the child");
    _exit(0);
}

static bool op_fork(struct step *step)
{
    if (fork_depth == MAX_FORK_DEPTH)
        return false;
    reap(step->worker);
    struct zone *changing = &zones[roll(step, zone_count - 1)];
    for (struct zone *zone = zones; zone < zones + zone_count; zone++)
        if (zone != changing)
            REQUIRE(pthread_rwlock_wrlock(&zone->lock) == 0);
    step->worker->child = call_fork(step->via);
    REQUIRE(step->worker->child >= 0);
    if (step->worker->child == 0)
        live_as_child(step, changing);
    for (struct zone *zone = zones; zone < zones + zone_count; zone++)
        if (zone != changing)
            pthread_rwlock_unlock(&zone->lock);
    return true;
}

/* Gives malloc all it will need, so that the break is ours from here on. */
static char *claim_heap(void)
{
    mallopt(M_TRIM_THRESHOLD, 64 * MIB);
    mallopt(M_TOP_PAD, MIB);
    void *volatile block = malloc(100000);
    free(block);
    char *start = (char *)(((uintptr_t)sbrk(0) + PAGE - 1) & ~(PAGE - 1));
    REQUIRE(brk(start + ZONE_BYTES) == 0);
    return start;
}

static void create_zones(void)
{
    size_t mapped = mib * MIB / ZONE_BYTES;
    zone_count = mapped + 1;
    zones = map_unmanaged(zone_count * sizeof(*zones));
    tallies = map_pages(TALLY_PAGES);
    REQUIRE(call_mmap(VIA_LIBC, ZONES_ADDRESS, mapped * ZONE_BYTES, READ_WRITE,
                      MAP_FIXED_NOREPLACE) == ZONES_ADDRESS);
    for (size_t i = 0; i < zone_count; i++) {
        struct step step = new_step(&workers[0], "fill");
        step.zone = &zones[i];
        step.zone->start = i < mapped ? ZONES_ADDRESS + i * ZONE_BYTES : claim_heap();
        pthread_rwlock_init(&step.zone->lock, NULL);
        note_mapped(&step);
        for (step.count = ZONE_PAGES / 4; step.first < ZONE_PAGES; step.first += step.count)
            (step.first / step.count % 2 ? op_duplicate : op_write)(&step);
    }
}

static struct operation *find_operation(const char *name)
{
    for (size_t i = 0; i < COUNT_OF(operations); i++)
        if (strcmp(name, operations[i].name) == 0)
            return &operations[i];
    die("unknown operation: %s", name);
}

static void filter_operations(char *names, bool keep_named)
{
    bool named[COUNT_OF(operations)] = {0};
    for (char *name = strtok(names, ","); name; name = strtok(NULL, ","))
        named[find_operation(name) - operations] = true;
    for (size_t i = 0; i < COUNT_OF(operations); i++)
        if (named[i] != keep_named)
            operations[i].weight = 0;
}

static void allow_vias(char *names)
{
    allowed_vias = 0;
    for (char *name = strtok(names, ","); name; name = strtok(NULL, ","))
        allowed_vias |= 1 << parse_via(name);
}

static void parse_options(int argc, char **argv)
{
    static const struct option options[] = {
        {"seed", required_argument, NULL, 's'},
        {"mib", required_argument, NULL, 'm'},
        {"threads", required_argument, NULL, 't'},
        {"operations", required_argument, NULL, 'n'},
        {"via", required_argument, NULL, 'v'},
        {"only", required_argument, NULL, 'o'},
        {"without", required_argument, NULL, 'w'},
        {"interactive", no_argument, NULL, 'i'},
        {0},
    };
    uint64_t *numbers[] = {
        ['s'] = &seed, ['m'] = &mib, ['t'] = &thread_count, ['n'] = &operation_count};
    for (int option; (option = getopt_long(argc, argv, "", options, NULL)) != -1;) {
        if (strchr("smtn", option))
            *numbers[option] = parse_number(optarg);
        else if (option == 'v')
            allow_vias(optarg);
        else if (option == 'o' || option == 'w')
            filter_operations(optarg, option == 'o');
        else if (option == 'i')
            input_open = true;
        else
            exit(EXIT_BROKEN);
    }
    for (size_t i = 0; i < COUNT_OF(operations); i++)
        total_weight += operations[i].weight;
    REQUIRE(total_weight && allowed_vias && mib >= 2 && thread_count <= MAX_WORKERS);
}

static void on_crash(int number, siginfo_t *info, void *context)
{
    (void)number;
    (void)context;
    report_crash(zones, zone_count, info->si_addr);
}

static void print_counts(void)
{
    for (size_t i = 0; i < COUNT_OF(operations); i++)
        printf("%s\"%s\": %" PRIu64, i ? ", " : "{", operations[i].name,
               (uint64_t)operations[i].done);
    puts("}");
}

int main(int argc, char **argv)
{
    parse_options(argc, argv);
    exit_on_sigbus();
    for (size_t i = 0; i < MAX_WORKERS; i++)
        workers[i] = (struct worker){.index = i, .random = mix(seed, i)};
    create_zones();
    sigaction(SIGSEGV, &(struct sigaction){.sa_sigaction = on_crash, .sa_flags = SA_SIGINFO}, NULL);
    last_serial = serial + operation_count;
    if (input_open)
        pause_for_test();

    for (size_t i = 0; i < thread_count; i++)
        REQUIRE(pthread_create(&workers[i].thread, NULL, work, &workers[i]) == 0);
    for (char byte; input_open && read(STDIN_FILENO, &byte, 1) > 0;)
        continue;
    input_open = false;
    for (size_t i = 0; i < thread_count; i++)
        pthread_join(workers[i].thread, NULL);
    verify_everything(&workers[0], "verify at the end");
    print_counts();
    return 0;
}
