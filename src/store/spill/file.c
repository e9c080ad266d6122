#include "store/spill/file.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/log.h"
#include "store/machine.h"
#include "store/spill/index.h"

#define MAX_FILE_BYTES GIB(8192)
#define LOCK_TRIES 50

struct spill_file {
    int fd;
    char *path;
    uint64_t incarnation;
    struct spill_index index;
    char *buffer; /* a batch of pages, aligned for direct I/O */
    uint64_t error_logged_ns;
};

static uint64_t index_offset(uint32_t slot)
{
    return PAGE_BYTES + slot / SEGMENT_SLOTS * SEGMENT_BYTES;
}

static uint64_t page_offset(uint32_t slot)
{
    return index_offset(slot) + (1 + slot % SEGMENT_SLOTS) * PAGE_BYTES;
}

/* How many of `slots`, from the first, are side by side in the file. */
static uint32_t run_length(const uint32_t *slots, uint32_t count)
{
    uint32_t length = 1;
    while (slots[0] != NO_SLOT && length < count && slots[length] == slots[0] + length &&
           slots[length] % SEGMENT_SLOTS != 0)
        length++;
    return length;
}

static void log_failure(struct spill_file *file, const char *verb, int error)
{
    if (log_is_due(&file->error_logged_ns))
        log_warning("cannot %s the spill file %s: %s", verb, file->path, strerror(-error));
}

/* An empty segment becomes a hole, which reads as an empty index. */
static int save_index(struct spill_file *file, uint32_t slot)
{
    memcpy(file->buffer, &file->index.entries[slot - slot % SEGMENT_SLOTS], PAGE_BYTES);
    if (page_is_zero(file->buffer) && file_punch(file->fd, index_offset(slot), SEGMENT_BYTES) == 0)
        return 0;
    return file_write_at(file->fd, file->buffer, PAGE_BYTES, index_offset(slot));
}

static int write_run(struct spill_file *file, const struct store_item *items, uint32_t first_slot,
                     uint32_t length)
{
    for (uint32_t i = 0; i < length; i++)
        memcpy(file->buffer + i * PAGE_BYTES, items[i].page, PAGE_BYTES);
    return file_write_at(file->fd, file->buffer, length * PAGE_BYTES, page_offset(first_slot));
}

/* Writes the new pages at the start of `slots` that share a segment, then that segment's index.
 * Returns how many items it has settled. */
static uint32_t put_segment(struct spill_file *file, struct store_item *items,
                            const uint32_t *slots, uint32_t count)
{
    int error = 0;
    uint32_t done = 0;
    while (done < count && slots[done] / SEGMENT_SLOTS == slots[0] / SEGMENT_SLOTS) {
        uint32_t length = run_length(slots + done, count - done);
        error = error ? error : write_run(file, items + done, slots[done], length);
        done += length;
    }
    error = error ? error : save_index(file, slots[0]);
    if (error)
        log_failure(file, "write", error);
    for (uint32_t i = 0; error && i < done; i++) {
        spill_index_remove(&file->index, slots[i]);
        items[i].status = -ENOSPC;
    }
    if (error)
        save_index(file, slots[0]);
    return done;
}

static void put(struct spill_file *file, struct store_item *items, uint32_t count)
{
    uint32_t slots[STORE_BATCH_PAGES];
    for (uint32_t i = 0; i < count; i++) {
        bool is_stored = spill_index_find(&file->index, items[i].key) != NO_SLOT;
        slots[i] = is_stored ? NO_SLOT : spill_index_free_slot(&file->index);
        items[i].status = is_stored || slots[i] != NO_SLOT ? 0 : -ENOSPC;
        if (slots[i] != NO_SLOT)
            spill_index_add(&file->index, slots[i],
                            (struct spill_entry){items[i].key, items[i].checksum});
    }
    for (uint32_t i = 0; i < count;)
        i += slots[i] == NO_SLOT ? 1 : put_segment(file, items + i, slots + i, count - i);
}

static void read_run(struct spill_file *file, struct store_item *items, uint32_t first_slot,
                     uint32_t length)
{
    int error = file_read_at(file->fd, file->buffer, length * PAGE_BYTES, page_offset(first_slot));
    if (error)
        log_failure(file, "read", error);
    for (uint32_t i = 0; i < length; i++) {
        const char *page = file->buffer + i * PAGE_BYTES;
        /* One bad sector must not fail its neighbours. */
        bool was_read = !error || file_read_at(file->fd, file->buffer + i * PAGE_BYTES, PAGE_BYTES,
                                               page_offset(first_slot + i)) == 0;
        items[i].status = was_read && page_checksum(page) == items[i].checksum ? 0 : -EIO;
        if (items[i].status == 0)
            memcpy(items[i].page, page, PAGE_BYTES);
    }
}

static void get(struct spill_file *file, struct store_item *items, uint32_t count)
{
    uint32_t slots[STORE_BATCH_PAGES];
    for (uint32_t i = 0; i < count; i++)
        slots[i] = spill_index_find(&file->index, items[i].key);
    for (uint32_t i = 0, length; i < count; i += length) {
        length = run_length(slots + i, count - i);
        if (slots[i] == NO_SLOT)
            items[i].status = -ENOENT;
        else
            read_run(file, items + i, slots[i], length);
    }
}

/* If the index cannot be saved, the worst that follows is wasted room after a restart. */
static void drop(struct spill_file *file, struct store_item *items, uint32_t count)
{
    uint32_t unsaved = NO_SLOT;
    for (uint32_t i = 0; i < count; i++) {
        items[i].status = 0;
        uint32_t slot = spill_index_find(&file->index, items[i].key);
        if (slot == NO_SLOT)
            continue;
        if (unsaved != NO_SLOT && unsaved / SEGMENT_SLOTS != slot / SEGMENT_SLOTS)
            save_index(file, unsaved);
        spill_index_remove(&file->index, slot);
        unsaved = slot;
    }
    if (unsaved != NO_SLOT)
        save_index(file, unsaved);
}

static void check(const struct spill_file *file, struct store_item *items, uint32_t count)
{
    for (uint32_t i = 0; i < count; i++)
        items[i].status = spill_index_find(&file->index, items[i].key) == NO_SLOT ? -ENOENT : 0;
}

void spill_file_serve(struct spill_file *file, struct store_request *request)
{
    if (request->verb == STORE_PUT)
        put(file, request->items, request->count);
    else if (request->verb == STORE_GET)
        get(file, request->items, request->count);
    else if (request->verb == STORE_CHECK)
        check(file, request->items, request->count);
    else
        drop(file, request->items, request->count);
}

struct store_status spill_file_status(const struct spill_file *file)
{
    struct statvfs disk;
    uint64_t room = fstatvfs(file->fd, &disk) ? 0 : disk.f_bavail * disk.f_frsize;
    uint64_t used = file->index.used * PAGE_BYTES;
    struct rlimit size;
    if (getrlimit(RLIMIT_FSIZE, &size) == 0)
        room = min_u64(room, excess_u64(size.rlim_cur, page_offset(file->index.used)));
    return (struct store_status){
        .up = true,
        .incarnation = file->incarnation,
        .capacity_bytes = used + room,
        .grant_bytes = used + room,
        .used_bytes = used,
        .room_bytes = room < STORE_BATCH_PAGES * PAGE_BYTES ? 0 : room,
    };
}

static const char *start_afresh(struct spill_file *file, uint64_t host_id)
{
    spill_index_clear(&file->index);
    fill_random(&file->incarnation, sizeof(file->incarnation));
    file->incarnation |= 1;
    struct spill_header *header = memset(file->buffer, 0, PAGE_BYTES);
    *header = (struct spill_header){.magic = SPILL_MAGIC,
                                    .version = SPILL_VERSION,
                                    .host_id = host_id,
                                    .incarnation = file->incarnation};
    machine_read_boot_id(header->boot_id);
    header->checksum = page_checksum(header);
    if (fchmod(file->fd, 0600) || ftruncate(file->fd, 0))
        return strerror(errno);
    int error = file_write_at(file->fd, header, PAGE_BYTES, 0);
    return error ? strerror(-error) : NULL;
}

static const char *read_header(struct spill_file *file, struct spill_header *header)
{
    if (file_read_at(file->fd, file->buffer, PAGE_BYTES, 0) ||
        memcmp(file->buffer, SPILL_MAGIC, sizeof(header->magic)) != 0)
        return "it is not a spill file, and was left untouched; name a new file";
    struct spill_header *stored = (struct spill_header *)file->buffer;
    *header = *stored;
    stored->checksum = 0;
    if (header->version != SPILL_VERSION)
        return "another version of memblade wrote it; remove it once no guest needs it";
    if (page_checksum(stored) != header->checksum)
        return "its header is damaged; remove it once no guest needs it";
    return NULL;
}

static const char *read_index(struct spill_file *file, uint64_t size)
{
    const struct spill_entry *entries = (struct spill_entry *)file->buffer;
    for (uint32_t first = 0; index_offset(first) + PAGE_BYTES <= min_u64(size, MAX_FILE_BYTES);
         first += SEGMENT_SLOTS) {
        int error = file_read_at(file->fd, file->buffer, PAGE_BYTES, index_offset(first));
        if (error)
            return strerror(-error);
        for (uint32_t i = 0; i < SEGMENT_SLOTS; i++)
            if (entries[i].key && spill_index_find(&file->index, entries[i].key) == NO_SLOT)
                spill_index_add(&file->index, first + i, entries[i]);
    }
    return NULL;
}

static const char *load(struct spill_file *file, uint64_t size, const struct store_options *options)
{
    struct spill_header header;
    const char *problem = read_header(file, &header);
    if (problem)
        return problem;
    char boot_id[BOOT_ID_BYTES];
    machine_read_boot_id(boot_id);
    bool is_ours = header.host_id == options->host_id;
    bool is_needed = is_ours && !options->holds_nothing;
    bool may_be_needed = memcmp(boot_id, header.boot_id, sizeof(boot_id)) == 0 &&
                         (!is_ours || options->has_new_state);
    if (!is_needed && !may_be_needed)
        return start_afresh(file, options->host_id);
    file->incarnation = header.incarnation;
    problem = read_index(file, size);
    if (problem || is_needed)
        return problem;
    if (file->index.used == 0)
        return start_afresh(file, options->host_id);
    return is_ours ? "it holds pages that this --state-dir does not know; give the right one, or "
                     "remove the file if their guests have gone"
                   : "it holds another host's pages; name a new file, or remove it if that host's "
                     "guests have gone";
}

/* A host that has just been killed may take a moment to let go. */
static bool lock(int fd)
{
    for (int i = 0; i < LOCK_TRIES; i++) {
        if (flock(fd, LOCK_EX | LOCK_NB) == 0)
            return true;
        sleep_ns(MILLISECONDS(10));
    }
    return false;
}

static const char *adopt(struct spill_file *file, const struct store_options *options)
{
    struct stat status;
    if (file->fd < 0)
        return errno == ELOOP ? "it is a symbolic link; name the file itself" : strerror(errno);
    if (!lock(file->fd))
        return "another host is using it; give each host its own";
    if (fstat(file->fd, &status) || !S_ISREG(status.st_mode))
        return "it is not a regular file";
    if (status.st_uid != geteuid())
        return "it belongs to another user, who could read guests' memory in it";
    fcntl(file->fd, F_SETFL, O_DIRECT); /* where the file system has it */
    if (status.st_size == 0)
        return start_afresh(file, options->host_id);
    return load(file, (uint64_t)status.st_size, options);
}

static void destroy(struct spill_file *file)
{
    if (file->fd >= 0)
        close(file->fd);
    spill_index_clear(&file->index);
    free(file->buffer);
    free(file->path);
    free(file);
}

struct spill_file *spill_file_open(const char *path, const struct store_options *options)
{
    struct spill_file *file = must_allocate(1, sizeof(*file));
    file->path = must_format("%s", path);
    file->buffer = aligned_alloc(PAGE_BYTES, STORE_BATCH_PAGES * PAGE_BYTES);
    if (!file->buffer)
        log_fatal("out of memory");
    file->fd = open(path, O_RDWR | O_CREAT | O_CLOEXEC | O_NOFOLLOW | O_NOCTTY, 0600);
    const char *problem = adopt(file, options);
    if (!problem)
        return file;
    log_error("cannot spill to %s: %s", path, problem);
    destroy(file);
    return NULL;
}

void spill_file_close(struct spill_file *file, bool holds_nothing)
{
    if ((holds_nothing || file->index.used == 0) && ftruncate(file->fd, PAGE_BYTES))
        log_failure(file, "shorten", -errno);
    destroy(file);
}
