#include "host/vault/table.h"

#include <errno.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/file.h"
#include "base/log.h"

#define GROWTH 4096u
#define MAX_DEPOSITS (1u << 30)

static size_t file_bytes(uint32_t room)
{
    return sizeof(struct table_header) + (size_t)room * sizeof(struct deposit);
}

/* A killed process's stores all reach the file, so only the compiler could reorder them. */
static void keep_order(void)
{
    atomic_signal_fence(memory_order_seq_cst);
}

/* `sign` is 1 to count the deposit, or -1 to take it out of the counts. */
static void tally(struct deposit_table *table, const struct deposit *deposit, int sign)
{
    if (!(deposit->flags & DEPOSIT_LIVE))
        return;
    struct table_health *health = &table->health;
    uint64_t one = (uint64_t)(int64_t)sign;
    blade_set stored = deposit_blades(deposit, COPY_STORED);
    blade_set readable = stored & table->reachable;
    health->live += one;
    if (!stored) {
        health->lost += one;
        return;
    }
    if (!readable)
        health->unreachable += one;
    if (deposit->flags & DEPOSIT_DAMAGED)
        health->damaged += one;
    if (table->wanted_copies > 1 && !(readable & table->spills))
        health->missing_copies += one * excess_u64(table->wanted_copies, count_bits(readable));
}

static void push_free(struct deposit_table *table, uint32_t number)
{
    table->deposits[number].key = 0;
    table->deposits[number].tag = table->first_free;
    table->first_free = number;
}

static bool is_needed(const struct deposit *deposit)
{
    return (deposit->flags & (DEPOSIT_LIVE | DEPOSIT_FILLING)) || deposit_occupied(deposit);
}

static void free_if_unneeded(struct deposit_table *table, uint32_t number)
{
    if (is_needed(&table->deposits[number]))
        return;
    push_free(table, number);
    table->is_full = false;
    if (--table->used > 0 || table->room <= GROWTH || table->is_reserved)
        return;
    /* Give the memory back, but keep the length: stale numbers must remain safe to look up. */
    table->header->end = 1;
    table->first_free = 0;
    keep_order();
    file_punch(table->fd, file_bytes(GROWTH), file_bytes(table->room) - file_bytes(GROWTH));
    table->room = GROWTH;
}

/* Address space may be limited too, so only what is needed is mapped. */
static bool map_at_least(struct deposit_table *table, size_t bytes)
{
    if (bytes <= table->mapped_bytes)
        return true;
    bytes += bytes / 4;
    struct table_header *header = mremap(table->header, table->mapped_bytes, bytes, MREMAP_MAYMOVE);
    if (header == MAP_FAILED)
        return false;
    table->header = header;
    table->deposits = (struct deposit *)(header + 1);
    table->mapped_bytes = bytes;
    return true;
}

/* Allocating now turns a full file system into an error instead of a later SIGBUS. */
static bool grow(struct deposit_table *table)
{
    size_t start = file_bytes(table->room);
    if (table->room + GROWTH > MAX_DEPOSITS ||
        !map_at_least(table, file_bytes(table->room + GROWTH)) ||
        posix_fallocate(table->fd, (off_t)start, (off_t)(file_bytes(table->room + GROWTH) - start)))
        return false;
    table->room += GROWTH;
    return true;
}

void table_reserve(struct deposit_table *table, uint64_t deposits)
{
    table->is_reserved = deposits > 0;
    while (table->room <= deposits && grow(table))
        continue;
    if (table->is_reserved)
        madvise(table->header, file_bytes(table->room), MADV_POPULATE_WRITE);
}

uint32_t table_add(struct deposit_table *table, uint64_t group, bool dedup, uint64_t checksum,
                   uint64_t tag)
{
    uint32_t number = table->first_free;
    if (number)
        table->first_free = (uint32_t)table->deposits[number].tag;
    else if (table->header->end < table->room || grow(table))
        number = table->header->end++;
    table->is_full = !number;
    if (!number)
        return 0;
    uint64_t key = table->header->next_key++;
    keep_order();
    table->deposits[number] = (struct deposit){
        .key = key,
        .checksum = checksum,
        .group = group,
        .tag = tag,
        .flags = DEPOSIT_FILLING | (dedup ? DEPOSIT_DEDUP : 0),
    };
    keep_order();
    table->used++;
    return number;
}

void table_set_flags(struct deposit_table *table, uint32_t number, unsigned set, unsigned clear)
{
    struct deposit *deposit = &table->deposits[number];
    tally(table, deposit, -1);
    deposit->flags = (uint8_t)((deposit->flags & ~clear) | set);
    keep_order();
    tally(table, deposit, 1);
    free_if_unneeded(table, number);
}

static uint8_t *slot_for(struct deposit *deposit, int blade)
{
    uint8_t *spare = NULL;
    for (uint8_t *slot = deposit->copies; slot < deposit->copies + MAX_COPIES; slot++) {
        if (*slot && *slot % MAX_BLADES == blade)
            return slot;
        if (!*slot && !spare)
            spare = slot;
    }
    if (!spare)
        log_fatal("a deposit has more copies than it can record");
    return spare;
}

void table_set_copy(struct deposit_table *table, uint32_t number, int blade, enum copy_state state)
{
    struct deposit *deposit = &table->deposits[number];
    uint8_t *slot = slot_for(deposit, blade);
    tally(table, deposit, -1);
    if (*slot)
        table->copies[blade][*slot / MAX_BLADES]--;
    *slot = state == COPY_EMPTY ? 0 : (uint8_t)((int)state * MAX_BLADES + blade);
    keep_order();
    tally(table, deposit, 1);
    if (state == COPY_EMPTY)
        free_if_unneeded(table, number);
    else
        table->copies[blade][state]++;
}

static void recount(struct deposit_table *table)
{
    table->health = (struct table_health){0};
    for (uint32_t number = 1; number < table->header->end; number++)
        tally(table, &table->deposits[number], 1);
}

void table_set_wanted_copies(struct deposit_table *table, unsigned copies)
{
    if (copies == table->wanted_copies)
        return;
    table->wanted_copies = copies;
    recount(table);
}

void table_set_reachable(struct deposit_table *table, blade_set reachable, blade_set spills)
{
    if (reachable == table->reachable && spills == table->spills)
        return;
    table->reachable = reachable;
    table->spills = spills;
    recount(table);
}

static void recover_deposit(struct deposit_table *table, uint32_t number)
{
    struct deposit *deposit = &table->deposits[number];
    bool live = deposit->flags & DEPOSIT_LIVE;
    deposit->flags = (uint8_t)((deposit->flags & ~DEPOSIT_FILLING) | DEPOSIT_ORPHANED);
    for (uint8_t *slot = deposit->copies; slot < deposit->copies + MAX_COPIES; slot++) {
        int blade = *slot % MAX_BLADES;
        if (*slot && (!live || *slot / MAX_BLADES != COPY_STORED))
            *slot = (uint8_t)(COPY_DROPPING * MAX_BLADES + blade);
        if (*slot)
            table->copies[blade][*slot / MAX_BLADES]++;
    }
    tally(table, deposit, 1);
    if (is_needed(deposit))
        table->used++;
    else
        push_free(table, number);
}

/* The magic goes in last, so a file without it has never stored anything. */
static void format_table(struct deposit_table *table, uint64_t host_id)
{
    struct table_header *header = table->header;
    header->version = TABLE_VERSION;
    header->end = 1;
    header->host_id = host_id;
    header->next_arena = 1;
    /* Blades may still hold keys from this host's earlier lives: start far from them. */
    fill_random(&header->next_key, sizeof(header->next_key));
    header->next_key = header->next_key / 2 + 1;
    keep_order();
    memcpy(header->magic, TABLE_MAGIC, sizeof(header->magic));
}

static const char *map_table(struct deposit_table *table, uint64_t host_id)
{
    struct stat status;
    if (table->fd < 0 || fstat(table->fd, &status))
        return strerror(errno);
    size_t size = (size_t)status.st_size;
    if (size == 0) {
        size = file_bytes(GROWTH);
        int error = posix_fallocate(table->fd, 0, (off_t)size);
        if (error)
            return error == EFBIG ? "it needs 256K; raise ulimit -f" : strerror(error);
    }
    if (size < file_bytes(GROWTH) || size > file_bytes(MAX_DEPOSITS))
        return "it has the wrong length";
    void *map = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, table->fd, 0);
    if (map == MAP_FAILED)
        return strerror(errno);
    struct table_header *header = table->header = map;
    table->mapped_bytes = size;
    table->deposits = (struct deposit *)(header + 1);
    if (header->magic[0] == '\0' && header->end <= 1)
        format_table(table, host_id);
    if (memcmp(header->magic, TABLE_MAGIC, sizeof(header->magic)) != 0)
        return "it is not a deposit table";
    if (header->version != TABLE_VERSION)
        return "another version of memblade wrote it; run that one until its guests have gone";
    if (header->end == 0 || file_bytes(header->end) > size)
        return "it is damaged";
    table->room = (header->end + GROWTH - 1) / GROWTH * GROWTH;
    return NULL;
}

bool table_open(struct deposit_table *table, const char *path, uint64_t host_id,
                unsigned wanted_copies)
{
    *table = (struct deposit_table){.wanted_copies = wanted_copies};
    table->fd = open(path, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    const char *problem = map_table(table, host_id);
    if (problem || !table->header) {
        log_error("cannot use %s: %s", path, problem ? problem : "it cannot be mapped");
        deposit_table_close(table);
        return false;
    }
    for (uint32_t number = table->header->end - 1; number > 0; number--)
        recover_deposit(table, number);
    return true;
}

uint64_t table_read_host_id(const char *folder)
{
    char *path = must_format("%s/" TABLE_FILE, folder);
    int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    free(path);
    if (fd < 0)
        return 0;
    struct table_header header;
    int error = file_read_at(fd, &header, offsetof(struct table_header, blades), 0);
    close(fd);
    return error || memcmp(header.magic, TABLE_MAGIC, sizeof(header.magic)) != 0 ? 0
                                                                                 : header.host_id;
}

void deposit_table_close(struct deposit_table *table)
{
    if (table->header)
        munmap(table->header, table->mapped_bytes);
    if (table->fd >= 0)
        close(table->fd);
    *table = (struct deposit_table){.fd = -1};
}

uint64_t deposit_table_bytes(const struct deposit_table *table)
{
    return file_bytes(table->room);
}
